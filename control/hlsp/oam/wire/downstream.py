"""What a router says of its next hop and of its own interface (RFC 8029, 3.4, 3.7 and A.2).

The decoders raise ValueError or `struct.error`, which the message's decoder puts into words.
"""

from __future__ import annotations

import struct
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address

from msgspec import Struct

from hlsp.mpls import stack
from hlsp.mpls.stack import StackEntry
from hlsp.net import Address
from hlsp.oam.wire.fec import Fec, decode_fec, encode_fec
from hlsp.oam.wire.tlv import Tlv, split_tlvs

MAPPING, DETAILED_MAPPING, INTERFACE_AND_STACK = 2, 20, 7

ALL_ROUTERS = (IPv4Address("224.0.0.2"), IPv6Address("ff02::2"))  # as a next hop: verify nothing
UNKNOWN_ROUTER = (IPv4Address("127.0.0.1"), IPv6Address("::1"))  # verify only the labels
INTERFACE_REQUESTED = 0x02

_MULTIPATH, _LABELS, _FEC_CHANGE = 1, 2, 3
_FOUR = struct.Struct("!BBH")
_HEAD = struct.Struct("!HBB")
_ADDRESS_TYPES = {1: (4, 4), 2: (4, 0), 3: (16, 16), 4: (16, 0)}  # 0 stands for an index


class LabelProtocol(IntEnum):
    UNKNOWN = 0
    STATIC = 1
    BGP = 2
    LDP = 3
    RSVP = 4


class DownstreamLabel(Struct, frozen=True):
    label: int
    protocol: int = LabelProtocol.UNKNOWN


class FecChange(Struct, frozen=True):
    push: bool  # or else a pop
    fec: Fec | None = None
    peer: Address | None = None

    @classmethod
    def decode(cls, value: bytes) -> FecChange:
        operation, family, length = struct.unpack_from("!BBBx", value)
        if operation not in (1, 2) or family > 2:
            raise ValueError(f"a FEC change has operation {operation} and address type {family}")
        size = (0, 4, 16)[family]
        peer, data = struct.unpack_from(f"{size}s{length}s", value, 4)
        fec = next(map(decode_fec, split_tlvs(data)), None)
        if operation == 1 and fec is None:
            raise ValueError("a FEC change pushes no FEC")
        return cls(operation == 1, fec, ip_address(peer) if size else None)

    def encode(self) -> bytes:
        fec = b"" if self.fec is None else encode_fec(self.fec)
        peer = b"" if self.peer is None else self.peer.packed
        head = bytes((1 if self.push else 2, (0, 4, 16).index(len(peer)), len(fec), 0))
        return Tlv(_FEC_CHANGE, head + peer + fec).encode()


class Downstream(Struct, frozen=True):
    """A Downstream Detailed Mapping, or the older Downstream Mapping that many routers send."""

    address: Address
    interface: Address | int = 0  # an index if it is unnumbered
    mtu: int = 0
    labels: tuple[DownstreamLabel, ...] = ()  # top first, with implicit nulls
    changes: tuple[FecChange, ...] = ()
    flags: int = 0
    return_code: int = 0
    return_subcode: int = 0
    detailed: bool = True

    @classmethod
    def decode(cls, tlv: Tlv) -> Downstream:
        mtu, address_type, flags = _HEAD.unpack_from(tlv.value)
        address, interface, rest = _decode_addresses(address_type, tlv.value[4:])
        code, subcode, length = _FOUR.unpack_from(rest)
        (inner,) = struct.unpack_from(f"{length}s", rest, 4)
        if tlv.type == MAPPING:  # there, those three fields describe the multipath information
            labels = _decode_labels(rest[4 + length :])
            return cls(address, interface, mtu, labels, flags=flags, detailed=False)
        subs = list(split_tlvs(inner))
        labels = _decode_labels(next((sub.value for sub in subs if sub.type == _LABELS), b""))
        changes = tuple(FecChange.decode(sub.value) for sub in subs if sub.type == _FEC_CHANGE)
        return cls(address, interface, mtu, labels, changes, flags, code, subcode)

    def encode(self) -> bytes:
        address_type, addresses = _encode_addresses(self.address, self.interface)
        head = _HEAD.pack(self.mtu, address_type, self.flags) + addresses
        # Each is a stack entry with the protocol in place of the TTL.
        labels = stack.encode([StackEntry(each.label, 0, each.protocol) for each in self.labels])
        if not self.detailed:
            return Tlv(MAPPING, head + bytes(4) + labels).encode()
        subs = Tlv(_LABELS, labels).encode() if labels else b""
        subs += b"".join(change.encode() for change in self.changes)
        codes = _FOUR.pack(self.return_code, self.return_subcode, len(subs))
        return Tlv(DETAILED_MAPPING, head + codes + subs).encode()


class Received(Struct, frozen=True):
    """The Interface and Label Stack TLV: how the request reached the router that replies."""

    address: Address
    interface: Address | int
    stack: tuple[StackEntry, ...]

    @classmethod
    def decode(cls, value: bytes) -> Received:
        (address_type,) = struct.unpack_from("!B3x", value)
        address, interface, rest = _decode_addresses(address_type, value[4:])
        return cls(address, interface, _decode_entries(rest))

    def encode(self) -> bytes:
        address_type, addresses = _encode_addresses(self.address, self.interface)
        value = bytes((address_type, 0, 0, 0)) + addresses + stack.encode(self.stack)
        return Tlv(INTERFACE_AND_STACK, value).encode()


def _decode_entries(data: bytes) -> tuple[StackEntry, ...]:
    """The bottom-of-stack bit is optional here, so the length says where the stack ends."""
    words = struct.iter_unpack("!I", data)
    return tuple(StackEntry(word >> 12, word >> 9 & 7, word & 0xFF) for (word,) in words)


def _decode_labels(data: bytes) -> tuple[DownstreamLabel, ...]:
    return tuple(DownstreamLabel(entry.label, entry.ttl) for entry in _decode_entries(data))


def _decode_addresses(address_type: int, data: bytes) -> tuple[Address, Address | int, bytes]:
    if address_type not in _ADDRESS_TYPES:
        raise ValueError(f"address type {address_type} is unknown")
    first, second = _ADDRESS_TYPES[address_type]
    address, interface = struct.unpack_from(f"{first}s{second or 4}s", data)
    rest = data[first + len(interface) :]
    return ip_address(address), ip_address(interface) if second else int.from_bytes(interface), rest


def _encode_addresses(address: Address, interface: Address | int) -> tuple[int, bytes]:
    numbered = 1 if address.version == 4 else 3
    if isinstance(interface, int):
        return numbered + 1, address.packed + interface.to_bytes(4)
    return numbered, address.packed + interface.packed
