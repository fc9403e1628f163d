"""IPv4 datagrams (RFC 791), for what is sent or received beneath labels, past the kernel's IP."""

from __future__ import annotations

import struct
from ipaddress import IPv4Address

from msgspec import Struct, field
from msgspec.structs import replace

from hlsp.errors import HlspError

NETWORK_CONTROL = 0xC0  # DSCP CS6, as a type of service
MAX_LENGTH = 0xFFFF

_HEADER = struct.Struct("!BBHHHBBHII")
_ROUTER_ALERT = bytes((148, 4, 0, 0))  # RFC 2113
_MORE_FRAGMENTS = 0x2000
_OFFSET = 0x1FFF


class DatagramError(HlspError):
    """The bytes are not a usable IP datagram."""


def checksum(data: bytes) -> int:
    """The Internet checksum, never zero. As 2**16 is 1 modulo 0xFFFF, one division sums words."""
    return 0xFFFF - (int.from_bytes(data) << len(data) % 2 * 8) % 0xFFFF


def checksum_holds(data: bytes) -> bool:
    return int.from_bytes(data) % 0xFFFF == 0


class Datagram(Struct, frozen=True, gc=False):
    """A datagram, or a fragment of one. Of the options, only router alert is kept."""

    source: IPv4Address
    destination: IPv4Address
    protocol: int
    payload: bytes
    ttl: int = 255
    router_alert: bool = False
    tos: int = NETWORK_CONTROL
    identification: int = 0
    offset: int = 0  # in bytes
    more_fragments: bool = False

    @property
    def is_fragment(self) -> bool:
        return self.more_fragments or self.offset > 0

    @classmethod
    def decode(cls, packet: bytes, *, verify: bool = True) -> Datagram:
        """Without `verify`, accept what captures hold: offloaded checksums and cut payloads."""
        if len(packet) < _HEADER.size:
            raise DatagramError(f"{len(packet)} bytes are too few for an IPv4 header")
        first, tos, length, identification, fragment, ttl, protocol, _, source, destination = (
            _HEADER.unpack_from(packet)
        )
        start = (first & 0x0F) * 4
        if first >> 4 != 4:
            raise DatagramError(f"IP version {first >> 4} is not 4")
        if not _HEADER.size <= start <= min(length, len(packet)):
            raise DatagramError(f"an IPv4 header of {start} bytes does not fit its datagram")
        if verify and length > len(packet):
            raise DatagramError(f"the datagram is cut short: {len(packet)} bytes of {length}")
        if verify and not checksum_holds(packet[:start]):
            raise DatagramError("wrong IPv4 header checksum")
        return cls(
            IPv4Address(source),
            IPv4Address(destination),
            protocol,
            packet[start:length],
            ttl,
            _has_router_alert(packet[_HEADER.size : start]),
            tos,
            identification,
            (fragment & _OFFSET) * 8,
            bool(fragment & _MORE_FRAGMENTS),
        )

    def encode(self) -> bytes:
        options = _ROUTER_ALERT if self.router_alert else b""
        start = _HEADER.size + len(options)
        if start + self.offset + len(self.payload) > MAX_LENGTH:
            raise DatagramError(f"{len(self.payload)} bytes are too many for an IPv4 datagram")
        header = _HEADER.pack(
            0x40 | start // 4,
            self.tos,
            start + len(self.payload),
            self.identification,
            self.more_fragments * _MORE_FRAGMENTS | self.offset // 8,
            self.ttl,
            self.protocol,
            0,
            int(self.source),
            int(self.destination),
        )
        header += options
        return header[:10] + checksum(header).to_bytes(2) + header[12:] + self.payload

    def fragments(self, mtu: int) -> list[bytes]:
        """Encode as packets of at most `mtu` bytes. Give each datagram its own identification."""
        room = mtu - _HEADER.size - self.router_alert * len(_ROUTER_ALERT)
        if len(self.payload) <= room:
            return [self.encode()]
        room -= room % 8
        if room <= 0:
            raise DatagramError(f"an MTU of {mtu} leaves no room for a fragment")
        return [
            replace(
                self,
                payload=self.payload[start : start + room],
                offset=self.offset + start,
                more_fragments=self.more_fragments or start + room < len(self.payload),
            ).encode()
            for start in range(0, len(self.payload), room)
        ]


def _has_router_alert(options: bytes) -> bool:
    while len(options) >= 2 and options[0] != 0:
        if options[0] == _ROUTER_ALERT[0]:
            return True
        options = options[1 if options[0] == 1 else max(options[1], 2) :]
    return False


class _Partial(Struct):
    expiry: float
    pieces: dict[int, Datagram] = field(default_factory=dict)
    size: int = 0
    length: int | None = None


class Reassembler:
    """Joins fragments, in bounded memory: the oldest unfinished datagram makes room."""

    def __init__(self, max_datagrams: int = 64, timeout: float = 30.0) -> None:
        self._max_datagrams = max_datagrams
        self._timeout = timeout
        self._partials: dict[tuple[IPv4Address, IPv4Address, int, int], _Partial] = {}

    def add(self, datagram: Datagram, now: float) -> Datagram | None:
        """The whole datagram, once this completes it. One that is whole comes straight back."""
        if not datagram.is_fragment:
            return datagram
        key = datagram.source, datagram.destination, datagram.protocol, datagram.identification
        partial = self._partials.pop(key, None)
        if partial is None or partial.expiry <= now:
            partial = _Partial(now + self._timeout)
        if datagram.offset not in partial.pieces:
            partial.pieces[datagram.offset] = datagram
            partial.size += len(datagram.payload)
        if not datagram.more_fragments:
            partial.length = datagram.offset + len(datagram.payload)
        if partial.size > MAX_LENGTH - _HEADER.size:
            raise DatagramError("the fragments add up to more than a datagram can hold")
        if partial.length is not None and partial.size >= partial.length:
            return _joined(partial)
        if len(self._partials) >= self._max_datagrams:
            del self._partials[next(iter(self._partials))]
        self._partials[key] = partial
        return None


def _joined(partial: _Partial) -> Datagram:
    payload = bytearray()
    for offset, piece in sorted(partial.pieces.items()):
        if offset != len(payload):
            raise DatagramError(f"fragments overlap near offset {offset}")
        payload += piece.payload
    return replace(partial.pieces[0], payload=bytes(payload), more_fragments=False)
