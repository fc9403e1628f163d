"""`hlsp decode`."""

import gzip
import json
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Annotated, cast

import typer

from hlsp.cli.options import Json
from hlsp.errors import HlspError
from hlsp.text import printable

_GZIP = b"\x1f\x8b"


def decode(
    file: Annotated[
        Path, typer.Argument(help="pcap or pcapng; - is standard input.", readable=False)
    ],
    as_json: Json = False,
    everything: Annotated[
        bool, typer.Option("--all", help="With --json, add LSP ping and other labelled frames.")
    ] = False,
    brief: Annotated[bool, typer.Option("--brief", help="One line for each message.")] = False,
) -> None:
    """Read the RSVP, LDP, LSP ping and label stacks in a capture."""
    from hlsp.decode import render
    from hlsp.decode.dissector import Dissector
    from hlsp.decode.files import read_frames

    dissector, found, live = Dissector(), False, str(file) == "-"
    with _opened(file) as stream:
        for record in dissector.records(read_frames(stream)):
            found = True
            if not as_json:
                print(render.as_text(record, brief=brief), flush=live)
            elif everything or (record.protocol in ("rsvp", "ldp") and record.type is not None):
                print(json.dumps(render.as_json(record)), flush=live)
            elif record.errors:
                _warn(f"{file}: frame {record.place.frame}: {render.describe_errors(record)}")
    for link_type, frames in dissector.unknown_links.items():
        problem = f"{file}: link type {link_type} is not supported; {frames} frames were skipped"
        if frames == dissector.frames:
            raise HlspError(problem)
        _warn(problem)
    if not found:
        _warn(f"{file}: no RSVP, LDP, LSP ping or labels in {dissector.frames} frames")


def _warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            compressed = hasattr(file, "peek") and file.peek(2).startswith(_GZIP)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if compressed else file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise HlspError(f"{path}: {error.strerror or error}") from None
    except (HlspError, EOFError, zlib.error) as error:
        raise HlspError(f"{path}: {error}") from None
