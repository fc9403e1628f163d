"""`hlsp bench mesh`."""

from enum import StrEnum
from typing import Annotated

import typer

from hlsp.cli.options import Json
from hlsp.cli.output import print_table


class BaseShape(StrEnum):
    RING = "ring"
    HUB = "hub"
    TREE = "tree"


def mesh(
    edges: Annotated[int, typer.Option(min=2, max=120, help="How many edge routers.")] = 7,
    shape: Annotated[BaseShape, typer.Option(help="Of the base tunnels.")] = BaseShape.RING,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Run the RSVP cores on a fake clock, with no root.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Compare a mesh of H-LSPs with a flat full mesh: state, path stretch and messages."""
    from hlsp.bench import Result, report
    from hlsp.bench.mesh import MEASURES, compare
    from hlsp.config.mesh import Shape

    nested, flat = compare(edges, Shape(shape), simulate)
    if not as_json:
        rows = ([what, _text(nested[name]), _text(flat[name])] for name, what in MEASURES.items())
        print_table(["measure", f"{shape} mesh", "flat mesh"], rows)
        return
    results = [Result(name, what, nested[name]) for name, what in MEASURES.items()]
    results += [Result(f"flat_{r.name}", f"flat mesh: {r.what}", flat[r.name]) for r in results]
    report(results, as_json, edges=edges, shape=shape, simulated=simulate)


def _text(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.2f}"
