"""ICMP errors about labelled packets, with the label stack attached (RFC 4884, RFC 4950)."""

import struct
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address

from hlsp.ipv4 import NETWORK_CONTROL, Datagram, DatagramError, checksum
from hlsp.ipv6 import Datagram6
from hlsp.mpls import stack
from hlsp.mpls.stack import StackEntry
from hlsp.net import Address, Interface
from hlsp.udp import decode_ip

TTL = 255  # enough for the long way round, by the end of the LSP

_ICMP, _ICMPV6, _FRAGMENT_HEADER = 1, 58, 44
_UNREACHABLE, _FRAGMENTATION_NEEDED, _TIME_EXCEEDED = 3, 4, 11
_ICMP_ERRORS = (3, 4, 5, 11, 12)
_PACKET_TOO_BIG_V6, _TIME_EXCEEDED_V6, _FIRST_INFORMATIONAL_V6, _REDIRECT_V6 = 2, 3, 128, 137

_QUOTED = 128  # with an extension; older traceroutes look for it nowhere else (RFC 4884, 5.3)
_MOST_QUOTED_V6 = 1280 - 40 - 8
_EXTENSION_VERSION = 2
_MPLS_STACK_CLASS, _INCOMING_STACK = 1, 1


def is_lsp_ping(packet: bytes) -> bool:
    """Whether it has the address of an echo request (RFC 8029, 2.1)."""
    with suppress(DatagramError):
        return _unmapped(decode_ip(packet).destination).is_loopback
    return False


def deserves_error(ip: Datagram | Datagram6) -> bool:
    """RFC 1812, 4.3.2.7, and RFC 4443, 2.4."""
    if not (_is_one_host(ip.source) and _is_one_host(ip.destination)) or ip.source.is_link_local:
        return False
    protocol, payload = ip.protocol, ip.payload
    if isinstance(ip, Datagram):
        return not ip.offset and not (protocol == _ICMP and payload and payload[0] in _ICMP_ERRORS)
    if protocol == _FRAGMENT_HEADER and len(payload) > 8 and not int.from_bytes(payload[2:4]) >> 3:
        protocol, payload = payload[0], payload[8:]
    if protocol != _ICMPV6 or not payload:
        return True
    return payload[0] >= _FIRST_INFORMATIONAL_V6 and payload[0] != _REDIRECT_V6


def source_for(
    version: int, arrival: Interface, loopback: Interface, router_id: IPv4Address
) -> Address:
    """Where the packet came in, or else the loopback. With no IPv6, the router ID is mapped."""
    for interface in (arrival, loopback) if version == 6 else (arrival,):
        for own in interface.addresses:
            if own.version == version and _is_one_host(own.ip) and not own.ip.is_link_local:
                return own.ip
    return router_id if version == 4 else IPv6Address(f"::ffff:{router_id}")


def time_exceeded(source: Address, packet: bytes, labels: Sequence[StackEntry]) -> bytes:
    """The whole IP packet that tells `packet`'s sender of it."""
    body = _extended(packet, labels)
    if source.version == 4:
        return _error(source, packet, struct.pack("!BxxxxBxx", _TIME_EXCEEDED, _QUOTED // 4) + body)
    return _error(source, packet, struct.pack("!BxxxBxxx", _TIME_EXCEEDED_V6, _QUOTED // 8) + body)


def too_big(source: Address, packet: bytes, labels: Sequence[StackEntry], mtu: int) -> bytes:
    """ICMPv6's has no room to say that an extension follows, so it has none."""
    if source.version == 6:
        header = struct.pack("!BxxxI", _PACKET_TOO_BIG_V6, mtu)
        return _error(
            source, packet, header + packet[: min(_MOST_QUOTED_V6, max(mtu - 48, _QUOTED))]
        )
    header = struct.pack("!BBxxxBH", _UNREACHABLE, _FRAGMENTATION_NEEDED, _QUOTED // 4, mtu)
    return _error(source, packet, header + _extended(packet, labels))


def _extended(packet: bytes, labels: Sequence[StackEntry]) -> bytes:
    quoted = packet[:_QUOTED].ljust(_QUOTED, b"\0")
    if not labels:
        return quoted
    entries = stack.encode(labels)
    header = struct.pack(
        "!BxxxHBB", _EXTENSION_VERSION << 4, 4 + len(entries), _MPLS_STACK_CLASS, _INCOMING_STACK
    )
    return quoted + _with_checksum(header + entries)


def _error(source: Address, packet: bytes, message: bytes) -> bytes:
    if isinstance(source, IPv4Address):
        sender = IPv4Address(packet[12:16])
        return Datagram(source, sender, _ICMP, _with_checksum(message), TTL).encode()
    pseudo_header = source.packed + packet[8:24] + struct.pack("!II", len(message), _ICMPV6)
    message = _with_checksum(message, pseudo_header)
    ends = source, IPv6Address(packet[8:24])
    return Datagram6(*ends, _ICMPV6, message, TTL, tos=NETWORK_CONTROL).encode()


def _with_checksum(message: bytes, pseudo_header: bytes = b"") -> bytes:
    return message[:2] + checksum(pseudo_header + message).to_bytes(2) + message[4:]


def _unmapped(address: Address) -> Address:
    return (address.ipv4_mapped if isinstance(address, IPv6Address) else None) or address


def _is_one_host(address: Address) -> bool:
    address = _unmapped(address)
    is_class_e = address.version == 4 and address.is_reserved
    return not (address.is_multicast or address.is_loopback or address.is_unspecified or is_class_e)
