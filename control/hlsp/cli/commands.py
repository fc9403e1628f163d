"""The table of commands. A command's module is imported only when that command runs."""

from typing import Annotated

import typer

from hlsp.cli.lazy import lazy_group
from hlsp.cli.options import GroupSocket

COMMANDS = {
    "run": "hlsp.cli.daemon:run",
    "check": "hlsp.cli.daemon:check",
    "reload": "hlsp.cli.daemon:reload",
    "stop": "hlsp.cli.daemon:stop",
    "show": "hlsp.cli.show:app",
    "verify": "hlsp.cli.daemon:verify",
    "ping": "hlsp.cli.oam:ping",
    "trace": "hlsp.cli.oam:trace",
    "capture": "hlsp.cli.capture:capture",
    "decode": "hlsp.cli.decode:decode",
    "doctor": "hlsp.cli.doctor:doctor",
    "demo": "hlsp.cli.demo:demo",
    "lab": "hlsp.cli.lab:app",
    "bench": "hlsp.cli.bench:app",
}

app = typer.Typer(
    cls=lazy_group(COMMANDS),
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they print local variables, which may hold keys
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"hlsp {version('hlsp')}")
        raise typer.Exit


@app.callback()
def hlsp(
    socket: GroupSocket = None,
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """An MPLS router for Linux whose label-switched paths nest to any depth."""
