"""`hlsp lab graph`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from hlsp.cli.lab import Source
from hlsp.errors import HlspError


def graph(
    source: Source,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default, standard output.")
    ] = None,
) -> None:
    """Draw a lab as SVG: routers, links, and LSPs layered by level. It needs no root."""
    from hlsp.lab import topology
    from hlsp.lab.graph import draw
    from hlsp.lab.plan import Plan

    svg = draw(Plan(topology.load(source))).encode()
    if output is None:
        sys.stdout.buffer.write(svg)
        return
    try:
        output.write_bytes(svg)
    except OSError as error:
        raise HlspError(f"{output}: {error.strerror}") from None
