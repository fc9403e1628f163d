"""Tables and JSON. Whatever a cell holds reaches the terminal as text, never as a command."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence

from hlsp.text import printable

_BOLD, _PLAIN = "\x1b[1m", "\x1b[0m"


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    """Align the columns and never wrap or cut them, so that grep and awk work on any size."""
    cells = [[cell(value) for value in row] for row in rows]
    if not cells and empty:
        print(empty)
        return
    heading, *lines = _aligned([[word.upper() for word in headings], *cells])
    print(f"{_BOLD}{heading}{_PLAIN}" if sys.stdout.isatty() else heading, *lines, sep="\n")


def print_fields(fields: Mapping[str, object]) -> None:
    print(*_aligned([[cell(name), cell(value)] for name, value in fields.items()]), sep="\n")


def cell(value: object) -> str:
    match value:
        case None | []:
            return "-"
        case bool():
            return "yes" if value else "no"
        case [*items]:
            return ",".join(map(cell, items))
    return printable(str(value))


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
