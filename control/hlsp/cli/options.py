"""The options that many commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from hlsp.client import DEFAULT_SOCKET, SOCKET_VARIABLE

_SOCKET_HELP = f"The daemon's control socket; by default ${SOCKET_VARIABLE}, or {DEFAULT_SOCKET}."


def _pass_down(socket: Path | None) -> None:
    if socket is not None:
        os.environ[SOCKET_VARIABLE] = str(socket)


Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Socket = Annotated[Path | None, typer.Option("--socket", help=_SOCKET_HELP, readable=False)]
GroupSocket = Annotated[  # lets --socket come before the command, too
    Path | None, typer.Option("--socket", help=_SOCKET_HELP, readable=False, callback=_pass_down)
]
