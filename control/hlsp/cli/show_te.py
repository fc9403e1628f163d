"""`hlsp show ted`."""

from typing import Annotated, Any

import typer

from hlsp.cli.options import Json, Socket
from hlsp.cli.output import cell, print_json, print_table
from hlsp.client import Client

_HEADINGS = "router to local remote metric bandwidth unreserved colors depth owner source"


def ted(
    instance: Annotated[int | None, typer.Argument(help="Only this IGP instance.")] = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """The TE database of each IGP instance."""
    instances = Client(socket).show("ted", instance=instance)
    if as_json:
        print_json(instances)
        return
    for position, each in enumerate(instances):
        if position:
            print()
        reason = f": {cell(each['reason'])}" if each["reason"] else ""
        print(f"IGP instance {each['instance']} ({each['kind']}) is {each['state']}{reason}")
        print_table(_HEADINGS.split(), map(_row, each["links"]), empty="no links")


def _row(link: dict[str, Any]) -> list[object]:
    from hlsp.config.values import format_bandwidth  # pydantic is slow to import

    rates = link["bandwidth"], link["unreserved"][-1]
    return [
        link["router"],
        link["remote_router"],
        link["local"],
        link["remote"] or None,
        link["metric"] if link["usable"] else "unusable",
        *("unlimited" if rate is None else format_bandwidth(rate) for rate in rates),
        link["colors"],
        link["depth"],
        link["owner"],
        "private" if link["private"] else link["source"],
    ]
