"""RSVP_HOP, and the TLVs that name a data interface in the IF_ID objects (RFC 3473, 8.1)."""

from __future__ import annotations

import struct
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import Self

from msgspec import Struct

from hlsp.net import Address
from hlsp.rsvp.wire.base import RsvpObject, Tlv, ipv4, register, split_tlvs

_ADDRESS_AND_NUMBER = struct.Struct("!II")


class IfAddress(Struct, frozen=True, gc=False):
    """A numbered interface or component link."""

    address: Address

    def encode(self) -> bytes:
        return Tlv(1 if self.address.version == 4 else 2, self.address.packed).encode()


class IfIndexType(IntEnum):
    """RFC 4201 (2.3.1) deprecates the component types: a component link is an IF_INDEX too."""

    IF_INDEX = 3
    COMPONENT_IF_DOWNSTREAM = 4
    COMPONENT_IF_UPSTREAM = 5


class IfIndex(Struct, frozen=True, gc=False):
    """An unnumbered interface or component link (RFC 3477, 4.1)."""

    router_id: IPv4Address
    interface_id: int
    type: IfIndexType = IfIndexType.IF_INDEX

    def encode(self) -> bytes:
        value = _ADDRESS_AND_NUMBER.pack(int(self.router_id), self.interface_id)
        return Tlv(self.type, value).encode()


IfId = IfAddress | IfIndex | Tlv


def unpack_if_ids(data: bytes) -> tuple[IfId, ...]:
    return tuple(map(_if_id, split_tlvs(data)))


def pack_if_ids(if_ids: tuple[IfId, ...] | None) -> bytes:
    return b"".join([if_id.encode() for if_id in if_ids]) if if_ids else b""


def _if_id(tlv: Tlv) -> IfId:
    match tlv.type:
        case 1:
            return IfAddress(IPv4Address(tlv.value))
        case 2:
            return IfAddress(IPv6Address(tlv.value))
        case 3 | 4 | 5:
            router_id, interface_id = _ADDRESS_AND_NUMBER.unpack(tlv.value)
            return IfIndex(ipv4(router_id), interface_id, IfIndexType(tlv.type))
    return tlv


@register
class RsvpHop(RsvpObject, frozen=True, cache_hash=True):
    """The IF_ID form, unless `if_ids` is None."""

    class_name, class_num, c_types = "RSVP_HOP", 3, (1, 3)
    layout = _ADDRESS_AND_NUMBER

    address: IPv4Address
    handle: int = 0  # the logical interface handle
    if_ids: tuple[IfId, ...] | None = None

    @property
    def c_type(self) -> int:
        return 1 if self.if_ids is None else 3

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        address, handle = cls.layout.unpack(body if c_type == 1 else body[:8])
        return cls(ipv4(address), handle, None if c_type == 1 else unpack_if_ids(body[8:]))

    def pack(self) -> bytes:
        return self.layout.pack(int(self.address), self.handle) + pack_if_ids(self.if_ids)
