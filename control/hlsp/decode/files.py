"""The frames of a pcap or pcapng file, read as a stream."""

import struct
from collections.abc import Iterator
from itertools import count
from typing import IO

from msgspec import Struct

from hlsp.errors import HlspError

MAX_RECORD = 1 << 24

_PCAP = {  # byte order, and ticks a second
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_TIME_RESOLUTION = 9


class CaptureError(HlspError):
    """The file cannot be read any further. The frames before that point were good."""


class Frame(Struct):
    number: int
    time: float
    link_type: int
    data: bytes
    cut: bool = False  # by the capture's snapshot length


def read_frames(file: IO[bytes]) -> Iterator[Frame]:
    magic = file.read(4)
    if magic not in _PCAP and magic != _SECTION:
        raise CaptureError("is not a pcap or pcapng file" if magic else "is empty")
    number = 0
    try:
        for frame in _pcapng(file) if magic == _SECTION else _pcap(file, *_PCAP[magic]):
            number = frame.number
            yield frame
        return
    except EOFError:
        fault, cause = "is cut short", ""
    except struct.error:
        fault, cause = "is damaged", ": a block is too short for its kind"
    except ValueError as error:
        fault, cause = "is damaged", f": {error}"
    where = f"after frame {number}" if number else "before its first frame"
    raise CaptureError(f"{fault} {where}{cause}")


def _read(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise ValueError("a record has an impossible length")
    data = file.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(file: IO[bytes], order: str, ticks: int) -> Iterator[Frame]:
    (link_type,) = struct.unpack(f"{order}16xI", _read(file, 20))
    for number in count(1):
        if not (first := file.read(1)):
            return
        seconds, fraction, size, original = struct.unpack(f"{order}4I", first + _read(file, 15))
        time = seconds + fraction / ticks
        yield Frame(number, time, link_type & 0xFFFF, _read(file, size), size < original)


def _blocks(file: IO[bytes]) -> Iterator[tuple[str, int, bytes]]:
    """The byte order, type and body of each block. The first four bytes have been read."""
    order, start = "", _SECTION
    while start:
        head = start + _read(file, 12 - len(start))
        if start == _SECTION and not (order := _BYTE_ORDERS.get(head[8:], "")):
            raise ValueError("a section has no byte-order mark")
        kind, size = struct.unpack_from(f"{order}II", head)
        block = head + _read(file, size - len(head))
        if block[-4:] != block[4:8]:
            raise ValueError("the two lengths of a block differ")
        yield order, kind, block[8:-4]
        start = file.read(4)


def _pcapng(file: IO[bytes]) -> Iterator[Frame]:
    interfaces: list[tuple[int, int]] = []  # link type, and ticks a second
    numbers = count(1)
    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION):
            interfaces.clear()
        elif kind == _INTERFACE:
            interfaces.append((struct.unpack_from(f"{order}H", body)[0], _ticks(order, body[8:])))
        elif kind in (_OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET):
            index, stamp, data, original = _packet(order, kind, body)
            if index >= len(interfaces):
                raise ValueError(f"a frame is from interface {index}, which was not described")
            link_type, ticks = interfaces[index]
            yield Frame(next(numbers), stamp / ticks, link_type, data, len(data) < original)


def _packet(order: str, kind: int, body: bytes) -> tuple[int, int, bytes, int]:
    if kind == _SIMPLE_PACKET:
        (original,) = struct.unpack_from(f"{order}I", body)
        return 0, 0, body[4 : 4 + original], original
    layout = f"{order}5I" if kind == _ENHANCED_PACKET else f"{order}H2x4I"
    index, high, low, size, original = struct.unpack_from(layout, body)
    if size > len(body) - 20:
        raise ValueError("a frame is longer than its block")
    return index, high << 32 | low, body[20 : 20 + size], original


def _ticks(order: str, options: bytes) -> int:
    start = 0
    while start + 4 < len(options):
        code, length = struct.unpack_from(f"{order}HH", options, start)
        if code == _TIME_RESOLUTION:
            exponent = options[start + 4]
            return int((2 if exponent & 0x80 else 10) ** (exponent & 0x7F))
        start += 4 + length + -length % 4
    return 10**6
