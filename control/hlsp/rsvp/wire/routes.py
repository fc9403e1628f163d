"""EXPLICIT_ROUTE, RECORD_ROUTE and their subobjects (RFC 3209 4.3 and 4.4, RFC 3473, 3477, 5420).

The two objects share their subobjects: `loose` belongs to an ERO, and `flags` to an RRO.
"""

from __future__ import annotations

import struct
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import ClassVar, Self

from msgspec import Struct

from hlsp.net import Address
from hlsp.rsvp.wire.attributes import pack_bits, unpack_bits
from hlsp.rsvp.wire.base import RsvpObject, ipv4, register

_IPV4 = struct.Struct("!BBIBB")
_IPV6 = struct.Struct("!BB16sBB")
_LABEL = struct.Struct("!BBBBI")
_UNNUMBERED = struct.Struct("!BBBxII")
_AS = struct.Struct("!BBH")

GLOBAL_LABEL = 0x01
UPSTREAM_DIRECTION = 0x80
NODE_ID = 0x20  # RFC 4561: the recorded address is a router ID


class Ipv4Hop(Struct, frozen=True, gc=False):
    address: IPv4Address
    prefix_length: int = 32
    loose: bool = False
    flags: int = 0

    def encode(self) -> bytes:
        return _IPV4.pack(self.loose << 7 | 1, 8, int(self.address), self.prefix_length, self.flags)


class Ipv6Hop(Struct, frozen=True, gc=False):
    address: IPv6Address
    prefix_length: int = 128
    loose: bool = False
    flags: int = 0

    def encode(self) -> bytes:
        first = self.loose << 7 | 2
        return _IPV6.pack(first, 20, self.address.packed, self.prefix_length, self.flags)


class UnnumberedHop(Struct, frozen=True, gc=False):
    router_id: IPv4Address
    interface_id: int
    loose: bool = False
    flags: int = 0

    def encode(self) -> bytes:
        first = self.loose << 7 | 4
        return _UNNUMBERED.pack(first, 12, self.flags, int(self.router_id), self.interface_id)


class AsHop(Struct, frozen=True, gc=False):
    number: int
    loose: bool = False

    def encode(self) -> bytes:
        return _AS.pack(self.loose << 7 | 32, 4, self.number)


class LabelSubobject(Struct, frozen=True, gc=False):
    label: int
    flags: int = GLOBAL_LABEL
    c_type: int = 1

    def encode(self) -> bytes:
        return _LABEL.pack(3, 8, self.flags, self.c_type, self.label)


class AttributesSubobject(Struct, frozen=True, gc=False):
    """What the hop that is recorded just before it has done about the LSP's attributes."""

    flags: bytes

    @classmethod
    def of(cls, *bits: int) -> Self:
        return cls(pack_bits(*bits))

    @property
    def bits(self) -> frozenset[int]:
        return unpack_bits(self.flags)

    def encode(self) -> bytes:
        return bytes((5, 4 + len(self.flags), 0, 0)) + self.flags


class UnknownSubobject(Struct, frozen=True, gc=False):
    type: int
    body: bytes
    loose: bool = False

    def encode(self) -> bytes:
        return bytes((self.loose << 7 | self.type, 2 + len(self.body))) + self.body


Subobject = (
    Ipv4Hop
    | Ipv6Hop
    | UnnumberedHop
    | AsHop
    | LabelSubobject
    | AttributesSubobject
    | UnknownSubobject
)


def _prefix_length(address: Address, length: int) -> int:
    if length > address.max_prefixlen:
        raise ValueError(f"{address}/{length} is not a prefix")
    return length


@lru_cache(maxsize=4096)  # the routes of many LSPs have hops in common, and then share them
def _subobject(data: bytes, explicit: bool) -> Subobject:
    kind, loose = (data[0] & 0x7F, data[0] >= 0x80) if explicit else (data[0], False)
    match kind:
        case 1:
            _, _, number, length, flags = _IPV4.unpack(data)
            address = ipv4(number)
            return Ipv4Hop(address, _prefix_length(address, length), loose, flags)
        case 2:
            _, _, packed, length, flags = _IPV6.unpack(data)
            address6 = IPv6Address(packed)
            return Ipv6Hop(address6, _prefix_length(address6, length), loose, flags)
        case 3 if len(data) == _LABEL.size and not loose:
            _, _, flags, c_type, label = _LABEL.unpack(data)
            return LabelSubobject(label, flags, c_type)
        case 4:
            _, _, flags, router_id, interface_id = _UNNUMBERED.unpack(data)
            return UnnumberedHop(ipv4(router_id), interface_id, loose, flags)
        case 5 if not explicit:
            return AttributesSubobject(data[4:])
        case 32 if explicit:
            return AsHop(_AS.unpack(data)[2], loose)
    return UnknownSubobject(kind, data[2:], loose)


class _Route(RsvpObject, frozen=True, cache_hash=True):
    c_types = (1,)
    explicit: ClassVar[bool]

    subobjects: tuple[Subobject, ...] = ()

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        subobjects: list[Subobject] = []
        start = 0
        while start < len(body):
            length = body[start + 1]
            if length % 4 or not 4 <= length <= len(body) - start:
                raise ValueError(
                    f"subobject {len(subobjects) + 1} claims {length} bytes, "
                    f"of {len(body) - start} left"
                )
            subobjects.append(_subobject(body[start : start + length], cls.explicit))
            start += length
        return cls(tuple(subobjects))

    def pack(self) -> bytes:
        return b"".join([subobject.encode() for subobject in self.subobjects])


@register
class ExplicitRoute(_Route, frozen=True):
    class_name, class_num, explicit = "EXPLICIT_ROUTE", 20, True


@register
class RecordRoute(_Route, frozen=True):
    """The hop that was recorded last comes first."""

    class_name, class_num, explicit = "RECORD_ROUTE", 21, False
