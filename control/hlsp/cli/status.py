"""What `hlsp show status` prints. It imports only the standard library, so as to be quick."""

from datetime import timedelta
from pathlib import Path

from hlsp.cli.output import cell, print_fields, print_json, print_table
from hlsp.client import Client


def print_status(socket: str | Path | None, as_json: bool) -> None:
    found = Client(socket).show("status")
    if as_json:
        print_json(found)
        return
    fields = {
        "router": found["router_id"],
        "data plane": found["dataplane"],
        "process": f"{found['pid']}, up {timedelta(seconds=int(found['uptime']))}",
        "tables": "labels {labels}, prefixes {prefixes}, IP routes {routes}".format_map(found),
    }
    for name, figures in found["services"].items():
        words = (f"{key.replace('_', ' ')} {cell(value)}" for key, value in figures.items())
        fields[name] = ", ".join(words)
    print_fields(fields)
    if found["interfaces"]:
        print()
        keys = ["name", "state", "rsvp", "ldp"]
        rows = ([each[key] for key in keys] for each in found["interfaces"])
        print_table(["interface", *keys[1:]], rows)
