"""The `hlsp` command."""

import os
import sys
from io import TextIOWrapper

from hlsp.cli.status import print_status
from hlsp.errors import HlspError
from hlsp.text import printable


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except HlspError as error:
        for line in str(error).split("\n"):
            print(printable(line), file=sys.stderr)
        sys.exit(2 if getattr(error, "kind", None) == "config" else 1)


def _run(words: list[str]) -> None:
    """Scripts poll `show status`, and Typer takes several times longer to load than it to run."""
    as_json = words[-1:] == ["--json"]
    match words[:-1] if as_json else words:
        case ["show", "status"]:
            print_status(None, as_json)
        case ["show", "status", "--socket", socket] | ["--socket", socket, "show", "status"]:
            print_status(socket, as_json)
        case _:
            from hlsp.cli.commands import app

            app(prog_name="hlsp")
