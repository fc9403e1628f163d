"""RSVP with thousands of LSPs, on three real daemons with real tables."""

import os
import signal
import socket
import statistics
import time
from collections.abc import Iterator
from ipaddress import IPv4Address
from random import Random

import tomli_w
from msgspec import Struct

from hlsp.bench import Result, progress
from hlsp.bench.usage import cpu_seconds, resident
from hlsp.lab.namespace import LabError
from hlsp.lab.network import Lab
from hlsp.lab.topology import Table
from hlsp.lab.traffic import Endpoint
from hlsp.rsvp.wire import Label

FIRST_TARGET = IPv4Address("198.18.64.0")  # each LSP has a prefix of its own from here
LABEL_CHANGES = 5
PROBE_INTERVAL = 0.0005
PROBES_AT_ONCE, PROBE_ROUNDS = 400, 100
PROBE_MARK = b"hlsp probe"

LINE = {
    "version": 1,
    "routers": ["A", "B", "C"],
    "interface": {"rsvp": True},
    "link": [{"between": ["A", "B", "C"], "bandwidth": "100G"}],
    "config": {
        "rsvp": {"egress_label": "real"},
        "labels": {"first": 10_000, "last": 200_000},
        "link_policy": {"accept_from": ["198.18.0.0/24"]},
    },
}


class Load(Struct):
    seconds: float
    memory: int  # the most that any of the routers grew by
    idle_share: float
    missed_hellos: int


def results(lsps: int = 10_000, idle: float = 60.0) -> Iterator[Result]:
    few, many = _flat(max(lsps // 10, 1), 0), _flat(lsps, idle)
    change, missed = _label_change(lsps)
    each = f"{lsps:,} RSVP LSPs across three routers"
    yield Result("rsvp_setup_seconds", f"{each}: reload to all up", many.seconds, "s", at_most=15)
    share, size = 100 * many.idle_share, many.memory / lsps / 1000
    yield Result("rsvp_idle_percent", "  then, CPU at the busiest router", share, "%", at_most=5)
    yield Result("rsvp_kb_per_lsp", "  memory an LSP at the largest", size, "kB", at_most=10)
    tenth = "against a tenth as many"
    longer, larger = many.seconds / few.seconds, many.memory / max(few.memory, 1)
    yield Result("rsvp_time_scaling", f"  time, {tenth}", longer, "x", at_most=12)
    yield Result("rsvp_memory_scaling", f"  memory, {tenth}", larger, "x", at_most=12)
    beneath = f"a base LSP's label changes beneath {lsps:,} nested LSPs"
    yield Result("rsvp_label_change_ms", beneath, 1000 * change, "ms", at_most=50)
    missed += few.missed_hellos + many.missed_hellos
    yield Result("rsvp_missed_hellos", "RSVP neighbours missed meanwhile", missed, at_most=0)


def _flat(count: int, idle: float) -> Load:
    progress(f"Signalling {count:,} RSVP LSPs")
    with Lab(LINE, taps=False) as lab:
        pids = [router.pid for router in lab.routers.values()]
        empty = list(map(resident, pids))
        seconds = _signal(lab, count, [str(lab.address(*pair)) for pair in ("BA", "CB")])
        before, began = list(map(cpu_seconds, pids)), time.monotonic()
        time.sleep(idle)
        busiest = max(cpu_seconds(pid) - used for pid, used in zip(pids, before, strict=True))
        share = busiest / (time.monotonic() - began)
        memory = max(resident(pid) - size for pid, size in zip(pids, empty, strict=True))
        if _up(lab) != count:
            raise LabError("some LSPs did not stay up")
        return Load(seconds, memory, share, _missed_hellos(lab))


def _label_change(count: int) -> tuple[float, int]:
    progress(f"Changing the label beneath {count:,} nested LSPs")
    base = {"name": "base", "from": "A", "to": "B", "bidirectional": True, "link": {"id": 1}}
    with Lab(LINE, lsp=[base | {"path": ["B"]}]) as lab:
        _signal(lab, count, [f"{lab.address('A')}%1", str(lab.address("C", "B"))])
        kinds = ["explicit-null", "real"] * LABEL_CHANGES
        times = [_time_change(lab, count, kind) for kind in kinds[:LABEL_CHANGES]]
        return statistics.median(times), _missed_hellos(lab)


def _signal(lab: Lab, count: int, path: list[str]) -> float:
    ingress = lab["A"]
    lsps: list[Table] = ingress.config.setdefault("lsp", [])
    terms = {"to": str(lab.address("C")), "path": path, "bandwidth": "1M"}
    lsps += [
        {"name": f"n{n}", "prefixes": [f"{FIRST_TARGET + n}/32"], **terms} for n in range(count)
    ]
    ingress.config_path.write_text(tomli_w.dumps(ingress.config))
    began = time.monotonic()
    ingress.client.reload()
    lab.wait(lambda: _up(lab) == len(lsps), "the LSPs to come up", timeout=600)
    return time.monotonic() - began


def _time_change(lab: Lab, count: int, egress_label: str) -> float:
    """From the Resv on the wire to the first packet after which none has the old label.

    The packets go to the nested LSPs at random, so any that lagged behind would show.
    """
    time.sleep(count / 2000)  # the routers finish what the last change left them to do
    old = lab["A"].show("lsp", name="base")[0]["out_label"]
    source, random = Endpoint(lab.namespace("A"), lab.address("A")), Random(0)
    with lab.tap("A-B") as tap, source.open(socket.SOCK_DGRAM) as sender:

        def probe() -> bool:
            for _ in range(PROBES_AT_ONCE):
                sender.sendto(PROBE_MARK, (str(FIRST_TARGET + random.randrange(count)), 9))
                time.sleep(PROBE_INTERVAL)
            return any(frame.labels[0] != old for frame in tap.frames("A", PROBE_MARK)[-1:])

        lab["B"].config["rsvp"] = {"egress_label": egress_label}
        lab["B"].config_path.write_text(tomli_w.dumps(lab["B"].config))
        os.kill(lab["B"].pid, signal.SIGHUP)
        if not any(probe() for _ in range(PROBE_ROUNDS)):
            raise LabError("the base LSP's label did not change")
        probe()
    new = lab["A"].show("lsp", name="base")[0]["out_label"]
    probes = tap.frames("A", PROBE_MARK)
    resvs = tap.frames("B", Label(new, generalized=True).encode())
    if not resvs or probes[-1].labels[0] != new:
        raise LabError("some nested LSPs kept the old label")
    last_old = max((n for n, frame in enumerate(probes) if frame.labels[0] != new), default=-1)
    return probes[last_old + 1].time - resvs[0].time


def _up(lab: Lab) -> int:
    return int(lab["A"].show("status")["services"]["rsvp"]["lsps_up"])


def _missed_hellos(lab: Lab) -> int:
    counters = (router.show("counters")["rsvp"] for router in lab.routers.values())
    return sum(each.get("hello_timeouts", 0) for each in counters)
