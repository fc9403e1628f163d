"""LDP with tens of thousands of FECs, on real daemons with real tables."""

import json
import socket
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import IPv4Address
from itertools import chain, islice

from msgspec import Struct

from hlsp.bench import Result, progress
from hlsp.bench.usage import resident
from hlsp.lab.namespace import LabError, run
from hlsp.lab.network import Lab
from hlsp.lab.process import PATIENCE
from hlsp.lab.router import Router
from hlsp.lab.topology import Table

AGGREGATE = "198.18.0.0/15"
POLL_INTERVAL = 0.01
LONGEST_WAIT = 300 * PATIENCE
FLIPS = 5

_TARGETS = [("198.18.1.0", "198.19.0.0"), ("198.19.4.0", "198.20.0.0")]  # clear of a lab's own
_MISSES = ("hellos_skipped", "adjacencies_expired", "keepalives_missed", "sessions_closed")

# A Hello and a KeepAlive each second, so that a daemon which is busy for long is found out.
_SHARED: Table = {
    "version": 1,
    "taps": False,
    "routing": "shortest-path",
    "interface": {"ldp": True},
    "config": {
        "labels": {"first": 10_000, "last": 200_000},
        "ldp": {"longest_match": True, "hello_hold_time": 3, "keepalive_time": 3},
    },
}
_FRR = """
mpls ldp
 router-id ${{self}}
 discovery hello interval 1
 address-family ipv4
  discovery transport-address ${{self}}
  interface to-{}
"""


class Trial(Struct):
    seconds: float
    memory: int
    missed: int


def results(fecs: int = 50_000, rounds: int = 3) -> Iterator[Result]:
    ours, theirs = _in_turns(
        rounds, partial(_announce, fecs, True), partial(_announce, fecs, False)
    )
    each = f"{fecs:,} new kernel routes to mappings at a neighbour"
    yield Result("ldp_announce_seconds", each, ours.seconds, "s")
    yield Result("frr_announce_seconds", "  FRR's time", theirs.seconds, "s")
    slower, larger = ours.seconds / theirs.seconds, ours.memory / theirs.memory
    yield Result("ldp_time_vs_frr", "  time, against FRR", slower, "x", at_most=1.5)
    yield Result("ldp_megabytes", "  memory", ours.memory / 1e6, "MB")
    yield Result("frr_megabytes", "  memory of zebra and ldpd", theirs.memory / 1e6, "MB")
    yield Result("ldp_memory_vs_frr", "  memory, against FRR", larger, "x", at_most=1)

    moved = _move_aggregate(fecs)
    each = f"next-hop change of one aggregate over {fecs:,} FECs"
    yield Result("ldp_next_hop_change_seconds", each, moved.seconds, "s", at_most=1)

    few, many = _in_turns(rounds, partial(_install, max(fecs // 5, 1)), partial(_install, 2 * fecs))
    each = f"{2 * fecs:,} new routes to a neighbour's tables"
    yield Result("ldp_install_seconds", each, many.seconds, "s")
    longer, larger = many.seconds / few.seconds, many.memory / max(few.memory, 1)
    yield Result("ldp_time_scaling", "  time, against a tenth as many", longer, "x", at_most=12)
    yield Result("ldp_memory_scaling", "  memory, against a tenth as many", larger, "x", at_most=12)
    missed = sum(trial.missed for trial in (ours, moved, few, many))
    yield Result("ldp_missed", "LDP Hellos and KeepAlives missed meanwhile", missed, at_most=0)


def _in_turns(rounds: int, *trials: Callable[[], Trial]) -> Iterator[Trial]:
    """The medians of each, and all that it missed."""
    for runs in zip(*([trial() for trial in trials] for _ in range(rounds)), strict=True):
        yield Trial(
            statistics.median(each.seconds for each in runs),
            statistics.median_high(each.memory for each in runs),
            sum(each.missed for each in runs),
        )


def _announce(count: int, by_hlsp: bool) -> Trial:
    """R gets the routes. Its neighbour is FRR in both cases, so that only R differs."""
    progress(f"Announcing {count:,} routes with {'hlsp' if by_hlsp else 'FRR'}")
    nodes = {"N": {"hlsp": False, "frr": _FRR.format("R")}}
    if not by_hlsp:
        nodes["R"] = {"hlsp": False, "frr": _FRR.format("N")}
    links = [{"between": ["N", "R", "out"]}]
    with Lab(_SHARED, routers=["R", "N"], hosts=["out"], link=links, node=nodes) as lab:
        lab.wait(partial(_frr_mappings, lab), "a session")
        time.sleep(1)  # for the first few labels
        wanted = _frr_mappings(lab) + count
        seconds = _timed(_adding(lab, "R", count), lambda: _frr_mappings(lab) >= wanted)
        time.sleep(1)  # for what either does afterwards
        if by_hlsp:
            return Trial(seconds, resident(lab["R"].pid), _missed(lab))
        pids = chain.from_iterable(_family(each.pid) for each in lab.frr["R"].daemons.values())
        return Trial(seconds, sum(map(resident, pids)), 0)


def _move_aggregate(count: int) -> Trial:
    """A and B both have a real label for each FEC, so R rewrites a swap and a push for each."""
    progress(f"Moving an aggregate over {count:,} FECs")
    links = [{"between": ["out", "A", "R", "B", "out"]}]
    with Lab(_SHARED, routers=["R", "A", "B"], hosts=["out"], link=links) as lab:
        router = lab["R"]
        _route_aggregate(lab, "A")
        for name in "AB":
            _adding(lab, name, count)()
        lab.wait(lambda: _holds(router, "remote_labels", 2 * count), "the labels", LONGEST_WAIT)
        times = []
        for name in ("BA" * FLIPS)[:FLIPS]:
            time.sleep(count / 25_000)  # the routers save their state
            done = partial(_has_examined, router, _examined(router) + count)
            times.append(_timed(partial(_route_aggregate, lab, name), done))
        missed = _missed(lab)
        hops = [hop for entry in router.show("lfib") for hop in entry["next_hops"]]
        moved = sum(hop["interface"] == f"to-{name}" for hop in hops)
        if moved < 2 * count or router.client.call("verify"):
            raise LabError("the kernel's tables did not follow the aggregate")
        return Trial(statistics.median(times), 0, missed)


def _install(count: int) -> Trial:
    """A gets the routes, and R, which has only their aggregate, writes both tables."""
    progress(f"Installing {count:,} FECs")
    links = [{"between": ["R", "A", "out"]}]
    with Lab(_SHARED, routers=["R", "A"], hosts=["out"], link=links) as lab:
        _route_aggregate(lab, "A")
        lab.wait(lambda: _holds(lab["R"], "remote_labels", 1), "a session")
        time.sleep(1)
        wanted = _figures(lab["R"])["local_labels"] + count
        empty = sum(resident(router.pid) for router in lab.routers.values())
        seconds = _timed(_adding(lab, "A", count), lambda: _holds(lab["R"], "local_labels", wanted))
        time.sleep(1)
        full = sum(resident(router.pid) for router in lab.routers.values())
        return Trial(seconds, full - empty, _missed(lab))


def _adding(lab: Lab, router: str, count: int) -> Callable[[], object]:
    """What adds that many host routes, which lead out of the LDP network."""
    spans = (range(int(IPv4Address(first)), int(IPv4Address(end))) for first, end in _TARGETS)
    gateway, batch = lab.address("out", router), lab.directory / f"{router}.routes"
    targets = map(IPv4Address, islice(chain.from_iterable(spans), count))
    batch.write_text("".join(f"route add {target} via {gateway}\n" for target in targets))
    return partial(run, "ip", "-netns", lab.namespace(router).name, "-batch", str(batch))


def _route_aggregate(lab: Lab, via: str) -> None:
    lab.namespace("R").ip([f"route replace {AGGREGATE} via {lab.address(via, 'R')}"])


def _timed(act: Callable[[], object], done: Callable[[], bool]) -> float:
    began = time.monotonic()
    act()
    while not done():
        if time.monotonic() - began > LONGEST_WAIT:
            raise LabError(f"the routers did not finish in {LONGEST_WAIT:g} s")
        time.sleep(POLL_INTERVAL)
    return time.monotonic() - began


def _figures(router: Router) -> dict[str, int]:
    return dict(router.show("status")["services"]["ldp"])


def _holds(router: Router, figure: str, least: int) -> bool:
    """A daemon writes its tables before it answers, so with nothing pending they are complete."""
    figures = _figures(router)
    return figures[figure] >= least and not figures["fecs_pending"]


def _examined(router: Router) -> int:
    return _figures(router)["fecs_examined"]


def _has_examined(router: Router, count: int) -> bool:
    return _holds(router, "fecs_examined", count)


def _missed(lab: Lab) -> int:
    counters = (router.show("counters")["ldp"] for router in lab.routers.values())
    return sum(each.get(name, 0) for each in counters for name in _MISSES)


def _frr_mappings(lab: Lab) -> int:
    """How many N has received. vtysh would take longer to start than the answer is worth."""
    for frr in lab.frr.values():
        for daemon in frr.daemons.values():
            daemon.check()
    with socket.socket(socket.AF_UNIX) as vty:
        vty.settimeout(LONGEST_WAIT)
        vty.connect(str(lab.directory / "N" / "frr" / "run" / "ldpd.vty"))
        vty.sendall(b"show mpls ldp neighbor detail json\0")
        answer = b""
        while answer[-4:-1] != bytes(3):
            if not (more := vty.recv(1 << 16)):
                raise LabError("FRR's ldpd has stopped")
            answer += more
    peers = json.loads(answer[:-4] or "{}").values()
    return sum(each.get("labelMapping", 0) for peer in peers for each in peer["receivedMessages"])


def _family(pid: int) -> list[int]:
    """ldpd is three processes."""
    return [pid, *map(int, run("pgrep", "-P", str(pid), check=False).stdout.split())]
