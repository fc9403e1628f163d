"""Copies of the frames that the program receives and sends, read by a process of their own."""

import select
import time
from collections.abc import Iterator

from msgspec import Struct

from hlsp.errors import HlspError
from hlsp.forwarding.xdp.bpf import Program, Ring
from hlsp.forwarding.xdp.forwarder import Forwarder, LayoutError
from hlsp.forwarding.xdp.layout import REPORT

LEASE = 3 * 10**9  # nanoseconds for which the program goes on copying if its reader is killed
BATCH = 1024


class Captured(Struct, frozen=True):
    time: int  # nanoseconds since the epoch
    interface: int
    is_sent: bool
    frame: bytes


class Capture:
    """The ring has room for one reader."""

    def __init__(self, program: int) -> None:
        self.program = program
        try:
            self._forwarder = Forwarder.found(Program.by_id(program))
        except PermissionError:
            raise HlspError("capturing needs root; use sudo") from None
        except LayoutError as error:
            raise HlspError(f"the daemon is of another release: {error}") from None
        self._settings = self._forwarder.settings
        if self._settings.capture_until > time.monotonic_ns():
            raise HlspError("another `hlsp capture` is running on this router")
        self._ring = Ring(self._forwarder.maps["captured"])
        while self._ring.read(BATCH):  # what an earlier reader left
            pass
        self._settings.capture_lost = 0
        self._settings.capture_until = time.monotonic_ns() + LEASE

    @property
    def lost(self) -> int:
        """How many frames found the ring full. They were forwarded all the same."""
        return int(self._settings.capture_lost)

    def read(self, timeout: float) -> Iterator[Captured]:
        self._settings.capture_until = time.monotonic_ns() + LEASE
        select.select([self._forwarder.maps["captured"].descriptor], [], [], timeout)
        epoch = time.time_ns() - time.monotonic_ns()
        for report in self._ring.read(BATCH):
            moment, interface, _, is_sent, _ = REPORT.unpack_from(report)
            yield Captured(epoch + moment, interface, bool(is_sent), report[REPORT.size :])

    def close(self) -> None:
        self._settings.capture_until = 0
        self._ring.close()
