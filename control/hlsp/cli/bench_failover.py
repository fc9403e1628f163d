"""`hlsp bench failover`."""

from typing import Annotated

import typer

from hlsp.cli.options import Json


def failover(
    rounds: Annotated[int, typer.Option(min=1, max=30, help="How often to do each.")] = 9,
    as_json: Json = False,
) -> None:
    """Traffic lost when a primary LSP's link is cut, and when a tunnel beneath it is rerouted."""
    from hlsp.bench import failover, report

    report(failover.results(rounds), as_json)
