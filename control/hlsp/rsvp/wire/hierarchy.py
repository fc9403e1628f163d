"""LSP_TUNNEL_INTERFACE_ID: what link an LSP is to become (RFC 3477, 3.1; RFC 6107, 3.1 to 3.3)."""

from __future__ import annotations

import struct
from enum import IntFlag
from ipaddress import IPv4Address, IPv6Address
from typing import Self

from msgspec import Struct

from hlsp.net import Address
from hlsp.rsvp.wire.base import WORD, RsvpObject, Tlv, ipv4, register, split_tlvs

SAME_IGP_INSTANCE = 0xFFFFFFFF  # the one that advertises the links which the LSP crosses

_UNNUMBERED = struct.Struct("!II")
_ACTIONS = struct.Struct("!B3x")


class Actions(IntFlag):
    """With none set, the LSP is a forwarding adjacency: an advertised, hierarchical TE link."""

    PRIVATE = 0x01  # P
    NOT_TE_LINK = 0x02  # T
    ROUTING_ADJACENCY = 0x04  # R
    BUNDLE = 0x08  # B
    STITCHING = 0x10  # H


class Unnumbered(Struct, frozen=True, gc=False):
    router_id: IPv4Address
    interface_id: int

    @property
    def packed(self) -> bytes:
        return _UNNUMBERED.pack(int(self.router_id), self.interface_id)

    def __str__(self) -> str:
        return f"{self.router_id}%{self.interface_id}"


class IgpInstance(Struct, frozen=True, gc=False):
    instance: int

    def encode(self) -> bytes:
        return Tlv(1, WORD.pack(self.instance)).encode()


class ComponentLink(Struct, frozen=True, gc=False):
    """One of three TLVs, by the kind of `identifier`: a number, or an address of either family."""

    identifier: int | Address

    def encode(self) -> bytes:
        if isinstance(self.identifier, int):
            return Tlv(2, WORD.pack(self.identifier)).encode()
        return Tlv(3 if self.identifier.version == 4 else 4, self.identifier.packed).encode()


LinkTlv = IgpInstance | ComponentLink | Tlv


def _link_tlv(tlv: Tlv) -> LinkTlv:
    match tlv.type:
        case 1:
            return IgpInstance(*WORD.unpack(tlv.value))
        case 2:
            return ComponentLink(*WORD.unpack(tlv.value))
        case 3:
            return ComponentLink(IPv4Address(tlv.value))
        case 4:
            return ComponentLink(IPv6Address(tlv.value))
    return tlv


@register
class LspTunnelInterfaceId(RsvpObject, frozen=True):
    """The C-Type follows from `interface`; an unnumbered one with no `actions` at all is 1."""

    class_name, class_num, c_types = "LSP_TUNNEL_INTERFACE_ID", 193, (1, 2, 3, 4)

    interface: Unnumbered | Address
    actions: Actions | None = None
    tlvs: tuple[LinkTlv, ...] = ()

    @property
    def c_type(self) -> int:
        if isinstance(self.interface, Unnumbered):
            return 1 if self.actions is None else 4
        return 2 if self.interface.version == 4 else 3

    @property
    def igp_instance(self) -> int:
        instances = (tlv.instance for tlv in self.tlvs if isinstance(tlv, IgpInstance))
        return next(instances, SAME_IGP_INSTANCE)

    @property
    def components(self) -> list[int | Address]:
        """A bundle's object must have exactly one (RFC 6107, 3.3)."""
        return [tlv.identifier for tlv in self.tlvs if isinstance(tlv, ComponentLink)]

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        size = {1: len(body), 2: 4, 3: 16, 4: 8}[c_type]
        interface: Unnumbered | Address
        if c_type in (1, 4):
            router_id, interface_id = _UNNUMBERED.unpack(body[:size])
            interface = Unnumbered(ipv4(router_id), interface_id)
            if c_type == 1:
                return cls(interface)
        (actions,) = _ACTIONS.unpack_from(body, size)
        if c_type in (2, 3):
            interface = IPv4Address(body[:size]) if c_type == 2 else IPv6Address(body[:size])
        tlvs = tuple(map(_link_tlv, split_tlvs(body[size + _ACTIONS.size :])))
        return cls(interface, Actions(actions), tlvs)

    def pack(self) -> bytes:
        if self.c_type == 1:
            return self.interface.packed
        tlvs = b"".join([tlv.encode() for tlv in self.tlvs])
        return self.interface.packed + _ACTIONS.pack(self.actions or 0) + tlvs
