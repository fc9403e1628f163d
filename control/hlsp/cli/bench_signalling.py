"""`hlsp bench signalling`."""

import os
from enum import StrEnum
from typing import Annotated

from typer import Option

from hlsp.cli.options import Json
from hlsp.errors import HlspError


class Part(StrEnum):
    LDP = "ldp"
    RSVP = "rsvp"
    STARTUP = "startup"


def signalling(
    only: Annotated[list[Part] | None, Option(help="Only this part; may be repeated.")] = None,
    fecs: Annotated[
        int, Option(min=5, max=60_000, help="For LDP. Its scaling rows use twice as many.")
    ] = 50_000,
    lsps: Annotated[int, Option(min=10, max=40_000, help="For RSVP.")] = 10_000,
    idle: Annotated[float, Option(min=0.1, help="Seconds for which idle RSVP is watched.")] = 60,
    rounds: Annotated[int, Option(min=1, help="Trials of LDP and of the start.")] = 3,
    as_json: Json = False,
) -> None:
    """LDP against FRR, RSVP with thousands of LSPs, and the start, on real daemons."""
    from hlsp.bench import ldp, report, rsvp, startup

    if os.geteuid():
        raise HlspError("the benchmark needs root; use sudo")
    parts = {  # each runs only when it is read
        Part.LDP: ldp.results(fecs, rounds),
        Part.RSVP: rsvp.results(lsps, idle),
        Part.STARTUP: startup.results(rounds),
    }
    report(
        (row for part, rows in parts.items() if part in (only or parts) for row in rows), as_json
    )
