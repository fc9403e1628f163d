"""The commands that start, check, change and stop the daemon."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from hlsp.cli.options import Json, Socket
from hlsp.cli.output import print_json, print_table
from hlsp.client import Client
from hlsp.text import printable

DEFAULT_CONFIG = Path("/etc/hlsp/hlsp.toml")


def run(
    config: Annotated[
        Path, typer.Option("-c", "--config", help="The configuration file.", readable=False)
    ] = DEFAULT_CONFIG,
) -> None:
    """Run the daemon, in the foreground.

    SIGHUP reloads. SIGTERM removes all that it installed. SIGUSR2 and SIGKILL leave it forwarding.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the file is about to be read in any case
    from hlsp.daemon import router

    router.run(config)


def check(
    file: Annotated[Path, typer.Argument(help="The configuration file.", readable=False)],
) -> None:
    """Validate a configuration. Needs no root, and exits with 2 if it is wrong."""
    from hlsp.config.router import load_router

    for doubt in load_router(file).doubts():
        typer.echo(printable(f"{file}: warning: {doubt}"), err=True)
    print(printable(f"{file}: ok"))


def reload(socket: Socket = None) -> None:
    """Apply what has changed in the daemon's file. A wrong file changes nothing."""
    Client(socket).reload()
    print("reloaded")


def stop(
    keep_forwarding: Annotated[
        bool,
        typer.Option("--keep-forwarding", help="Leave it all for the next daemon, as to upgrade."),
    ] = False,
    socket: Socket = None,
) -> None:
    """Stop the daemon, and wait until it has."""
    Client(socket).call("stop", keep_forwarding=keep_forwarding)
    print("stopped; forwarding carries on" if keep_forwarding else "stopped")


def verify(socket: Socket = None, as_json: Json = False) -> None:
    """Compare the kernel's tables with the LFIB. Exits with 1 if they differ."""
    differences = Client(socket).call("verify")
    if as_json:
        print_json(differences)
    else:
        rows = ((each["entry"], each["lfib"], each["dataplane"]) for each in differences)
        print_table(["entry", "lfib", "data plane"], rows, "the data plane matches the LFIB")
    if differences:
        raise typer.Exit(1)
