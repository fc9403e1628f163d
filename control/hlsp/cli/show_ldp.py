"""`hlsp show ldp`."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Any

import typer

from hlsp.cli.options import Json, Socket
from hlsp.cli.output import print_json, print_table
from hlsp.client import Client

_NULLS = {0: "exp-null", 2: "exp-null", 3: "imp-null"}

app = typer.Typer(help="LDP's neighbours and label bindings.", rich_markup_mode=None)


@app.command()
def neighbors(socket: Socket = None, as_json: Json = False) -> None:
    """Each LDP peer, with its session and adjacencies."""
    found = Client(socket).show("ldp neighbors")
    if as_json:
        print_json(found)
        return
    headings = ["peer", "state", "transport", "uptime", "adjacencies", "received", "sent", "notes"]
    print_table(headings, map(_neighbor_row, found), "no neighbours")


@app.command()
def bindings(
    prefix: Annotated[str | None, typer.Argument(help="Only this FEC, and those in it.")] = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Each FEC with its labels, and the route that it matched or why it is not in use."""
    found = Client(socket).show("ldp bindings", prefix=prefix)
    if as_json:
        print_json(found)
        return
    headings = ["fec", "local", "route", "peer", "remote", "use"]
    print_table(headings, (row for each in found for row in _binding_rows(each)), "no bindings")


def _neighbor_row(peer: dict[str, Any]) -> list[object]:
    features = ["md5", "ttl_security", "graceful_restart"]
    notes = [name.replace("_", "-") for name in features if peer[name]]
    notes += filter(None, [peer["restart"], peer["reason"]])
    return [
        f"{peer['lsr_id']}:{peer['label_space']}",
        peer["state"],
        peer["transport_address"],
        None if peer["uptime"] is None else timedelta(seconds=int(peer["uptime"])),
        list(dict.fromkeys(each["interface"] or "targeted" for each in peer["adjacencies"])),
        peer["labels_received"],
        peer["labels_advertised"],
        ", ".join(notes) or None,
    ]


def _binding_rows(binding: dict[str, Any]) -> Iterator[list[object]]:
    """The first row says what becomes of the FEC, and any others of the remaining labels."""
    remotes = sorted(binding["remote"], key=lambda remote: not remote["in_use"])
    rows = [[remote["peer"], _label(remote["label"]), _use(remote)] for remote in remotes]
    if binding["egress"] or not rows:
        rows.insert(0, [None, None, "egress"])
    if binding["reason"]:
        rows[0][-1] = f"not in use: {binding['reason']}"
    yield [binding["fec"], _label(binding["local_label"]), binding["route"], *rows[0]]
    for row in rows[1:]:
        yield ["", "", "", *row]


def _use(remote: dict[str, Any]) -> str:
    hops = (
        f"in {hop['lsp']}" if hop["lsp"] else f"via {hop['via']} on {hop['interface']}"
        for hop in remote["next_hops"]
    )
    return (remote["reason"] or ", ".join(hops)) + (" (stale)" if remote["stale"] else "")


def _label(label: int | None) -> object:
    return None if label is None else _NULLS.get(label, label)
