"""UDP in IP of either family, for what is sent or received beneath labels."""

from __future__ import annotations

import struct
from ipaddress import IPv4Address, IPv6Address

from msgspec import Struct

from hlsp.ipv4 import Datagram, DatagramError, checksum
from hlsp.ipv6 import Datagram6
from hlsp.net import Address

PROTOCOL = 17
HEADER = struct.Struct("!HHHH")


def decode_ip(packet: bytes, *, verify: bool = True) -> Datagram | Datagram6:
    family = Datagram6 if packet and packet[0] >> 4 == 6 else Datagram
    return family.decode(packet, verify=verify)


class UdpPacket(Struct, frozen=True, gc=False):
    source: Address
    destination: Address
    source_port: int
    destination_port: int
    payload: bytes
    ttl: int = 255
    router_alert: bool = False
    tos: int = 0

    @classmethod
    def of(cls, ip: Datagram | Datagram6) -> UdpPacket:
        """The checksum is not verified: a virtual interface leaves it unfinished."""
        if ip.protocol != PROTOCOL or len(ip.payload) < HEADER.size:
            raise DatagramError("the packet has no UDP header")
        if isinstance(ip, Datagram) and ip.is_fragment:
            raise DatagramError("the packet is a fragment")
        source_port, destination_port, length, _ = HEADER.unpack_from(ip.payload)
        payload = ip.payload[HEADER.size : length]
        ends = ip.source, ip.destination, source_port, destination_port
        return cls(*ends, payload, ip.ttl, ip.router_alert, ip.tos)

    def encode(self) -> bytes:
        source, destination = self.source, self.destination
        fields = self.source_port, self.destination_port, HEADER.size + len(self.payload)
        pseudo_header = source.packed + destination.packed + struct.pack("!HH", PROTOCOL, fields[2])
        total = checksum(pseudo_header + HEADER.pack(*fields, 0) + self.payload)
        segment = HEADER.pack(*fields, total) + self.payload
        rest = PROTOCOL, segment, self.ttl, self.router_alert, self.tos
        if source.version == 4:
            return Datagram(IPv4Address(source), IPv4Address(destination), *rest).encode()
        return Datagram6(IPv6Address(source), IPv6Address(destination), *rest).encode()
