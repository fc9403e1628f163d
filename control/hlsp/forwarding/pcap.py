"""Capture files of Ethernet frames, as bytes to be written in the order in which they are made."""

import struct

_ETHERNET, _SNAP_LENGTH = 1, 1 << 18
_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_NAME = _FLAGS = 2
_INBOUND, _OUTBOUND = 1, 2


class Pcap:
    def header(self) -> bytes:
        return struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, _SNAP_LENGTH, _ETHERNET)

    def record(self, nanoseconds: int, interface: str, is_sent: bool, frame: bytes) -> bytes:
        moment = divmod(nanoseconds // 1000, 10**6)
        return struct.pack("<IIII", *moment, len(frame), len(frame)) + frame


class Pcapng:
    """It also keeps each frame's interface and direction."""

    def __init__(self) -> None:
        self._interfaces: dict[str, int] = {}

    def header(self) -> bytes:
        return _block(_SECTION, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))

    def record(self, nanoseconds: int, interface: str, is_sent: bool, frame: bytes) -> bytes:
        description = b""
        if interface not in self._interfaces:
            self._interfaces[interface] = len(self._interfaces)
            link = struct.pack("<H2xI", _ETHERNET, _SNAP_LENGTH)
            description = _block(_INTERFACE, link + _only_option(_NAME, interface.encode()))
        moment = divmod(nanoseconds // 1000, 1 << 32)
        fields = struct.pack("<5I", self._interfaces[interface], *moment, len(frame), len(frame))
        direction = _only_option(_FLAGS, struct.pack("<I", _OUTBOUND if is_sent else _INBOUND))
        return description + _block(_PACKET, fields + _padded(frame) + direction)


def _block(kind: int, body: bytes) -> bytes:
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


def _only_option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + _padded(value) + bytes(4)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
