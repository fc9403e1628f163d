"""How soon a new daemon forwards, and how soon the command line answers."""

import statistics
import time
from collections.abc import Iterator

from hlsp.bench import Result, progress
from hlsp.lab.namespace import run
from hlsp.lab.network import Lab
from hlsp.lab.router import HLSP
from hlsp.lab.traffic import STREAM_MARK

ROUTER = """
version = 1
routers = ["R"]
hosts = ["A", "B"]
link = [{ between = ["A", "R", "B"] }]
node.R.config.static = [{ prefix = "${B}/32", out_labels = [100], via = "${B}" }]
node.R.config.interface = [{ name = "to-B", ldp = true, rsvp = true }]
"""
STATUS_RUNS = 9


def results(rounds: int = 3) -> Iterator[Result]:
    progress("Starting a daemon")
    with Lab(ROUTER, start=False) as lab:
        router = lab["R"]
        router.command = ["env", f"CACHE_DIRECTORY={lab.directory}", *router.command]
        first, *later = (_start(lab) for _ in range(1 + rounds))
        router.start()
        command = (*HLSP, "show", "status", "--socket", str(router.client.path))
        status = statistics.median(_time(command) for _ in range(STATUS_RUNS))
    start = statistics.median(later)
    yield Result("start_seconds", "daemon start to forwarding", start, "s", at_most=2)
    yield Result("first_start_seconds", "  the first time, which compiles", first, "s")
    yield Result("status_seconds", "hlsp show status", status, "s", at_most=0.3)


def _start(lab: Lab) -> float:
    """From the launch to the first labelled packet on the wire, with nothing left to adopt."""
    with lab.stream("A", "B"), lab.tap("R-B") as tap:
        began = time.time()
        lab["R"].start()

        def labelled() -> float | None:
            return next((each.time for each in tap.frames("R", STREAM_MARK) if each.labels), None)

        seconds = lab.wait(labelled, "a labelled packet") - began
        lab["R"].stop()
    return seconds


def _time(command: tuple[str, ...]) -> float:
    began = time.monotonic()
    run(*command)
    return time.monotonic() - began
