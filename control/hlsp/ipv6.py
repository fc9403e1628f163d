"""IPv6 packets (RFC 8200), as far as LSP ping and the reading of captures need them."""

from __future__ import annotations

import struct
from ipaddress import IPv6Address

from msgspec import Struct

from hlsp.ipv4 import DatagramError

_HEADER = struct.Struct("!IHBB16s16s")
_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS = 0, 43, 60
_ROUTER_ALERT = bytes((5, 2))
_MPLS_OAM = _ROUTER_ALERT + (69).to_bytes(2) + bytes((1, 0))  # RFC 7506, and padding


class Datagram6(Struct, frozen=True, gc=False):
    source: IPv6Address
    destination: IPv6Address
    protocol: int
    payload: bytes
    ttl: int = 255
    router_alert: bool = False
    tos: int = 0

    @classmethod
    def decode(cls, packet: bytes, *, verify: bool = True) -> Datagram6:
        if len(packet) < _HEADER.size:
            raise DatagramError(f"{len(packet)} bytes are too few for an IPv6 header")
        first, length, protocol, ttl, source, destination = _HEADER.unpack_from(packet)
        payload = packet[_HEADER.size : _HEADER.size + length]
        if first >> 28 != 6:
            raise DatagramError(f"IP version {first >> 28} is not 6")
        if verify and len(payload) < length:
            raise DatagramError(f"the packet is cut short: {len(payload)} bytes of {length}")
        alert = protocol == _HOP_BY_HOP and payload[2:4] == _ROUTER_ALERT
        while protocol in (_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS) and len(payload) >= 8:
            protocol, payload = payload[0], payload[8 + 8 * payload[1] :]
        tos = first >> 20 & 0xFF
        return cls(
            IPv6Address(source), IPv6Address(destination), protocol, payload, ttl, alert, tos
        )

    def encode(self) -> bytes:
        protocol, payload = self.protocol, self.payload
        if self.router_alert:
            protocol, payload = _HOP_BY_HOP, bytes((protocol, 0)) + _MPLS_OAM + payload
        addresses = self.source.packed, self.destination.packed
        first = 6 << 28 | self.tos << 20
        return _HEADER.pack(first, len(payload), protocol, self.ttl, *addresses) + payload
