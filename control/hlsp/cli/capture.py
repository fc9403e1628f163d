"""`hlsp capture`."""

import itertools
import math
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, BinaryIO

import typer
from typer import Option

from hlsp.cli.options import Socket
from hlsp.client import Client, UnreachableError
from hlsp.errors import HlspError
from hlsp.forwarding.pcap import Pcap, Pcapng
from hlsp.forwarding.xdp.capture import Capture, Captured
from hlsp.forwarding.xdp.pairs import is_plumbing

POLL_INTERVAL = 0.5  # how soon a new interface, or a restarted daemon's program, is noticed

_WRITE = "The file: pcapng if its name ends so, and otherwise pcap. By default, standard output."


class Direction(StrEnum):
    IN = "in"
    OUT = "out"
    BOTH = "both"


def capture(
    write: Annotated[Path, Option("--write", "-w", help=_WRITE, show_default=False)] = Path("-"),
    interface: Annotated[
        list[str] | None, Option("--interface", "-i", help="Only this one; may be repeated.")
    ] = None,
    direction: Annotated[Direction, Option(case_sensitive=False)] = Direction.BOTH,
    count: Annotated[
        int | None, Option("--count", "-c", min=1, help="Stop after this many frames.")
    ] = None,
    duration: Annotated[float | None, Option(min=0, help="Stop after this many seconds.")] = None,
    socket: Socket = None,
) -> None:
    """Record the frames that XDP receives and sends, which tcpdump cannot see."""
    if str(write) == "-" and sys.stdout.isatty():
        raise typer.BadParameter("name a file, or pipe the output", param_hint="--write")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    form, written = Pcapng() if write.suffix.lower() == ".pcapng" else Pcap(), 0
    with closing(_Source(Client(socket, timeout=2), interface or [], direction)) as source:
        try:
            with _opened(write) as file, suppress(KeyboardInterrupt):
                file.write(form.header())
                print("capturing", file=sys.stderr, flush=True)
                for name, each in itertools.islice(source.frames(file, duration), count):
                    file.write(form.record(each.time, name, each.is_sent, each.frame))
                    written += 1
        except BrokenPipeError:
            pass
        except OSError as error:
            raise HlspError(f"{write}: {error.strerror}") from None
        print(f"{written} frames captured, {source.lost} missed", file=sys.stderr)


def _opened(path: Path) -> AbstractContextManager[BinaryIO]:
    return nullcontext(sys.stdout.buffer) if str(path) == "-" else path.open("wb")


class _Source:
    def __init__(self, client: Client, wanted: list[str], direction: Direction) -> None:
        self._client = client
        self._wanted = wanted
        self._directions = {Direction.IN: [False], Direction.OUT: [True]}.get(
            direction, [False, True]
        )
        self._lost_before = 0
        program = self._ask()
        if unknown := set(wanted).difference(self._names.values()):
            raise HlspError(f"the router has no interface named {min(unknown)}")
        self._capture = Capture(program)

    @property
    def lost(self) -> int:
        return self._lost_before + self._capture.lost

    def frames(self, file: BinaryIO, duration: float | None) -> Iterator[tuple[str, Captured]]:
        """`file` is flushed before each wait, so that a pipe to Wireshark is live."""
        end = math.inf if duration is None else time.monotonic() + duration
        ask_at = time.monotonic() + POLL_INTERVAL
        while (now := time.monotonic()) < end:
            file.flush()
            for each in self._capture.read(min(POLL_INTERVAL, end - now)):
                if each.interface in self._names and each.is_sent in self._directions:
                    yield self._names[each.interface], each
            if now >= ask_at:
                ask_at = now + POLL_INTERVAL
                with suppress(UnreachableError):  # forwarding goes on without a daemon
                    self._follow(self._ask())

    def close(self) -> None:
        self._capture.close()

    def _ask(self) -> int:
        answer = self._client.call("capture source")
        self._names: dict[int, str] = {
            index: name
            for name, index in answer["interfaces"].items()
            if (name in self._wanted if self._wanted else not is_plumbing(name))
        }
        return int(answer["program"])

    def _follow(self, program: int) -> None:
        if program != self._capture.program:
            self._lost_before = self.lost
            old, self._capture = self._capture, Capture(program)
            old.close()
