"""`hlsp show lsp`, `hlsp show links` and `hlsp show rsvp neighbors`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from hlsp.cli.options import GroupSocket, Json, Socket, ingress_names
from hlsp.cli.output import cell, print_fields, print_json, print_table
from hlsp.client import Client

Row = dict[str, Any]

app = typer.Typer(rich_markup_mode=None)


def lsp(
    name: Annotated[
        str | None, typer.Argument(help="Only this LSP, in full.", autocompletion=ingress_names)
    ] = None,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """The RSVP LSPs that start at, cross or end at this router."""
    rows = Client(socket).show("lsp", name=name)
    if as_json:
        print_json(rows)
    elif name is None:
        headings = ["name", "role", "state", "from", "to", "in", "stack", "next hop", "note"]
        keys = ["name", "role", "state", "from", "to", "in_label", "stack", "next_hop"]
        print_table(headings, ([*map(row.get, keys), _note(row)] for row in rows), "no LSPs")
    else:
        for position, row in enumerate(rows):
            print(end="\n" if position else "")
            _print_lsp(row)


def links(socket: Socket = None, as_json: Json = False) -> None:
    """The links that LSPs may cross: interfaces, and those that other LSPs form."""
    rows = Client(socket).show("links")
    if as_json:
        print_json(rows)
        return
    headings = "link kind state to remote lsp bandwidth reserved lsps mtu use"
    lines = (line for row in rows for line in _link_lines(row))
    print_table(headings.split(), lines, "no links")


@app.callback()
def rsvp(socket: GroupSocket = None) -> None:
    """RSVP's neighbours."""


@app.command()
def neighbors(socket: Socket = None, as_json: Json = False) -> None:
    """The routers that RSVP speaks with, on interfaces and across LSP links."""
    rows = Client(socket).show("rsvp neighbors")
    if as_json:
        print_json(rows)
        return
    keys = ["address", "interface", "hello", "refresh_reduction", "lsps_in", "lsps_out"]
    headings = [key.replace("_", " ") for key in keys]
    print_table(headings, ([row[key] for key in keys] for row in rows), "no neighbours")


def _note(row: Row) -> str:
    notes = [row["reason"], row["warning"], "draining" if row.get("draining") else None]
    if row.get("standby_for"):
        notes.append(f"standby for {row['standby_for']}{', in use' if row['active'] else ''}")
    return "; ".join(filter(None, notes))


def _print_lsp(row: Row) -> None:
    route = (
        " ".join(str(each) for each in hop.values() if each is not None) for hop in row["route"]
    )
    fields = {
        "name": row["name"],
        "state": ": ".join(filter(None, (row["state"], _note(row)))),
        "role": row["role"],
        "session": "{from} to {to}, tunnel {tunnel_id}, LSP {lsp_id}".format_map(row),
        "bandwidth": "{}, priority {setup_priority}/{hold_priority}".format(
            _rate(row["bandwidth"]), **row
        ),
        "owner": row["owner"],
        "forms": row["links"],
        "prefixes": row.get("prefixes"),
        "mtu": row.get("mtu"),
        "comes by": row["in_link"],
        "in label": row["in_label"],
        "route": ", ".join(route),
    }
    print_fields({key: value for key, value in fields.items() if value not in (None, [], "")})
    if row["stack"] is not None:
        print("", *_tree(row), sep="\n")


def _tree(row: Row) -> Iterator[str]:
    """Each LSP above the one that carries it, with the labels that it adds."""
    beneath = sum(len(level["labels"]) for level in row["nesting"])
    levels = [{"name": row["name"], "labels": row["stack"][beneath:]}, *row["nesting"]]
    for depth, level in enumerate(levels):
        labels = f"label {cell(level['labels'])}" if level["labels"] else "no label"
        branch = "   " * (depth - 1) + "`- " if depth else ""
        yield f"{branch}{cell(level['name'])}  {labels}"
    yield f"{'   ' * (len(levels) - 1)}`- {row['via']} on {cell(row['interface'])}"
    yield f"stack, top first: {cell(row['stack'])}"


def _link_lines(row: Row) -> Iterator[list[object]]:
    far = [row.get("remote_router"), row.get("remote"), row.get("lsp")]
    yield [row["name"], row["kind"], row["state"], *far, *_load(row), row["mtu"], _use(row)]
    for part in row.get("components", ()):
        names = [f"  {part['local']}", "component", part["state"], "", part["remote"], part["lsp"]]
        yield [*names, *_load(part), "", ""]


def _load(row: Row) -> list[object]:
    return [_rate(row["bandwidth"]), _rate(row["reserved"]), row["lsps"]]


def _use(row: Row) -> str:
    if row["kind"] == "interface":
        return ""
    instance = "" if row["igp"] is None else f" in IGP {row['igp']}"
    words = [
        "two-way" if row["bidirectional"] else {"ingress": "out", "egress": "in"}[row["role"]],
        f"advertised{instance}" if row["advertised"] else "private",
        None if row["plane"] == "both" else f"{row['plane']} plane",
        row["owner"] and f"owned by {row['owner']}",
        row["interface"] and f"adjacency on {row['interface']}",
        None if row["te_link"] or row["plane"] == "control" else "no LSPs",
        row["reason"],
    ]
    return ", ".join(filter(None, words))


def _rate(bits: int | None) -> str:
    from hlsp.config.values import format_bandwidth  # pydantic is slow to import

    return "unlimited" if bits is None else format_bandwidth(bits)
