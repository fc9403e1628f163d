"""One direction of an LDP session: TCP segments in any order in, whole PDUs out."""

import re
from collections.abc import Iterator
from typing import Generic, TypeVar

from hlsp.ldp.wire.pdu import Pdu, decode_pdu, pdu_size
from hlsp.ldp.wire.status import LdpError

MAX_WAITING = 256  # segments held beyond a gap, before the gap is taken for a loss

# Version 1, a usual length, an LSR ID, label space 0, and a type from RFC 5036.
_PDU_START = re.compile(rb"\x00\x01[\x00-\x1f].{5}\x00\x00[\x00-\x04][\x00-\x04]", re.DOTALL)
_PATTERN_SIZE = 12
_HALF = 1 << 31

T = TypeVar("T")


class LdpStream(Generic[T]):
    """Each PDU, or the words for a fault, comes out with the tag of the segment that showed it."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._next = first  # it does not wrap, and segments are placed relative to it
        self._waiting: dict[int, tuple[bytes, T]] = {}
        self._buffer = bytearray()
        self._lost = False
        self._last: T | None = None

    def add(self, sequence: int, data: bytes, tag: T) -> Iterator[tuple[T, Pdu | str]]:
        start = self._next + (sequence - self._next + _HALF) % (2 * _HALF) - _HALF
        if len(data) > len(self._waiting.get(start, (b"",))[0]):
            self._waiting[start] = data, tag
        while self._waiting and (start := min(self._waiting)) <= self._next:
            yield from self._take(start, tag)
        if len(self._waiting) > MAX_WAITING:
            yield from self._skip_gaps()

    def close(self) -> Iterator[tuple[T, Pdu | str]]:
        yield from self._skip_gaps()
        if self._buffer and not self._lost and self._last is not None:
            yield self._last, f"the stream ends {len(self._buffer)} bytes into a PDU"

    def _skip_gaps(self) -> Iterator[tuple[T, Pdu | str]]:
        for start in sorted(self._waiting):
            _, tag = self._waiting[start]
            if start > self._next:
                yield tag, f"{start - self._next} bytes of the stream are not in the capture"
                self._next, self._lost = start, True
                self._buffer.clear()
            yield from self._take(start, tag)

    def _take(self, start: int, tag: T) -> Iterator[tuple[T, Pdu | str]]:
        data, _ = self._waiting.pop(start)
        fresh = data[self._next - start :]
        self._buffer += fresh
        self._next += len(fresh)
        self._last = tag
        while self._find_pdu():
            try:
                if (size := pdu_size(self._buffer)) is None:
                    return
                yield tag, decode_pdu(bytes(self._buffer[:size]))
            except LdpError as error:
                yield tag, f"{error}; skipping to the next PDU"
                size, self._lost = 1, True
            del self._buffer[:size]

    def _find_pdu(self) -> bool:
        if self._lost:
            found = _PDU_START.search(self._buffer)
            self._lost = found is None
            del self._buffer[: found.start() if found else -_PATTERN_SIZE]
        return not self._lost
