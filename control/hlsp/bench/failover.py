"""What a cut and a planned reroute cost a stream of nested traffic, on real daemons."""

import statistics
from collections.abc import Iterator
from functools import partial

from hlsp.bench import Result, progress
from hlsp.lab.network import Lab

RATE = 1000  # packets a second


def results(rounds: int) -> Iterator[Result]:
    with Lab("standby", fork=True) as lab:
        lab.wait_for_lsps()
        for name, link, where in (("near", "A-P1", "first"), ("far", "P2-C", "last")):
            progress(f"Cutting {link} {rounds} times")
            outages = [1000 * _cut(lab, link) for _ in range(rounds)]
            what = f"standby takes over when the primary's {where} link is cut"
            yield Result(f"failover_{name}_ms", what, statistics.median(outages), "ms", at_most=50)
            yield Result(f"failover_{name}_worst_ms", "  the worst of them", max(outages), "ms")
        progress(f"Rerouting a base tunnel {rounds} times")
        sent, lost = reroute(lab, rounds)
        what = f"lost, of {sent:,} packets, while a base tunnel is rerouted {rounds} times"
        yield Result("reroute_lost", what, lost, at_most=0)


def reroute(lab: Lab, times: int) -> tuple[int, int]:
    """Move the tunnel from A to B between P1 and P3, and wait each time for the old one to go."""
    (tunnel,) = [lsp for lsp in lab["A"].config["lsp"] if lsp["name"] == "AB"]
    with lab.stream("A", "C", RATE) as stream:
        for _ in range(times):
            old, new = ("P1", "P3") if "AB" in lab["P1"].lsps() else ("P3", "P1")
            tunnel["path"] = [str(lab.address(new, "A")), str(lab.address("B", new))]
            lab["A"].reload()
            lab.wait(partial(_has_left, lab, old), f"AB to leave {old}")
            stream.flow()
    return stream.sent, stream.lost


def _has_left(lab: Lab, router: str) -> bool:
    return "AB" not in lab[router].lsps()


def _cut(lab: Lab, link: str) -> float:
    with lab.stream("A", "C", RATE) as stream:
        stream.flow()
        lab.cut(link)
        stream.flow(500)
    lab.repair(link)
    lab.wait_for_lsps()
    return stream.outage
