"""The options that many commands share."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from hlsp.client import DEFAULT_SOCKET, SOCKET_VARIABLE, Client, HlspError

_SOCKET_HELP = f"The daemon's control socket; by default ${SOCKET_VARIABLE}, or {DEFAULT_SOCKET}."


def _pass_down(socket: Path | None) -> None:
    if socket is not None:
        os.environ[SOCKET_VARIABLE] = str(socket)


def ingress_names(context: typer.Context, incomplete: str) -> list[str]:
    """For shell completion. A name that a shell would act on is not offered."""
    try:
        lsps = Client(context.params.get("socket"), timeout=2).show("lsp")
    except HlspError:
        return []
    names = {lsp["name"] for lsp in lsps if lsp["role"] == "ingress"}
    return sorted(n for n in names if n.startswith(incomplete) and re.fullmatch(r"[\w./-]+", n))


Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Socket = Annotated[Path | None, typer.Option("--socket", help=_SOCKET_HELP, readable=False)]
GroupSocket = Annotated[  # lets --socket come before the command, too
    Path | None, typer.Option("--socket", help=_SOCKET_HELP, readable=False, callback=_pass_down)
]
