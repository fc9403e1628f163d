"""`hlsp show`, and the views that belong to no one protocol."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from hlsp.cli.lazy import lazy_group
from hlsp.cli.options import GroupSocket, Json, Socket
from hlsp.cli.output import cell, print_json, print_table
from hlsp.cli.status import print_status
from hlsp.client import Client

VIEWS = {
    "lsp": "hlsp.cli.show_rsvp:lsp",
    "links": "hlsp.cli.show_rsvp:links",
    "rsvp": "hlsp.cli.show_rsvp:app",
    "ted": "hlsp.cli.show_te:ted",
    "ldp": "hlsp.cli.show_ldp:app",
}

app = typer.Typer(cls=lazy_group(VIEWS), rich_markup_mode=None)


@app.callback()
def show(socket: GroupSocket = None) -> None:
    """Show what the daemon knows."""


@app.command()
def status(socket: Socket = None, as_json: Json = False) -> None:
    """The router at a glance. Exits with 0 once the configuration is applied."""
    print_status(socket, as_json)


@app.command()
def lfib(
    label: Annotated[int | None, typer.Option(help="Only this incoming label.")] = None,
    prefix: Annotated[str | None, typer.Option(help="Only this prefix, and those in it.")] = None,
    owner: Annotated[
        str | None, typer.Option(help="Only static, rsvp, ldp, ldp-over-rsvp or stale entries.")
    ] = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Every label and prefix entry, with its whole outgoing stack and its traffic."""
    entries = Client(socket).show("lfib", label=label, prefix=prefix, owner=owner)
    if as_json:
        print_json(entries)
        return
    headings = ["in", "action", "out", "next hop", "owner", "packets", "bytes", "fec"]
    print_table(headings, (row for entry in entries for row in _rows(entry)), "no entries")


@app.command()
def counters(
    everything: Annotated[bool, typer.Option("--all", help="Include those at zero.")] = False,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Drops by reason, packets sent up to the daemon, and each protocol's events."""
    found = Client(socket).show("counters")
    if as_json:
        print_json(found)
        return
    rows = (
        (part, name, count)
        for part, counts in found.items()
        for name, count in counts.items()
        if count or everything
    )
    print_table(["part", "counter", "count"], rows, "every counter is zero")


def _rows(entry: dict[str, Any]) -> Iterator[list[object]]:
    several = len(entry["next_hops"]) > 1
    first, *others = [(hop["stack"], _way(hop, several)) for hop in entry["next_hops"]] or [
        (None, entry["port"] or "this router")
    ]
    traffic = [entry["owner"], entry["packets"], entry["bytes"], entry["fec"] or None]
    yield [entry["prefix"] or entry["in_label"], entry["action"], *first, *traffic]
    for other in others:
        yield ["", "", *other, "", "", "", ""]


def _way(hop: dict[str, Any], several: bool) -> str:
    words = [f"{hop['via']} on {hop['interface']}" if hop["via"] else "down"]
    if hop["lsp"]:
        words.append(f"in {hop['lsp']}")
    if hop["dscp"]:
        words.append(f"DSCP {cell(hop['dscp'])}")
    elif several:
        words.append(f"weight {hop['weight']}")
    return ", ".join(words)
