"""Objects that name a session and its senders, and say how it is kept (RFC 2205 A, RFC 3209 4)."""

from __future__ import annotations

import struct
from enum import IntEnum, IntFlag
from ipaddress import IPv4Address
from typing import Self

from msgspec import Struct

from hlsp.rsvp.wire.base import WORD, RsvpObject, ipv4, padded, register
from hlsp.text import printable


@register
class Session(RsvpObject, frozen=True, cache_hash=True):
    """LSP_TUNNEL_IPv4."""

    class_name, class_num, c_types = "SESSION", 1, (7,)
    layout = struct.Struct("!IHHI")

    endpoint: IPv4Address
    tunnel_id: int
    extended_tunnel_id: IPv4Address
    call_id: int = 0  # zero in RFC 3209, but part of the session's name since RFC 4974

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        endpoint, call_id, tunnel_id, extended = cls.layout.unpack(body)
        return cls(ipv4(endpoint), tunnel_id, ipv4(extended), call_id)

    def pack(self) -> bytes:
        return self.layout.pack(
            int(self.endpoint), self.call_id, self.tunnel_id, int(self.extended_tunnel_id)
        )


@register
class Ipv4Session(RsvpObject, frozen=True):
    """The session of RSVP without traffic engineering."""

    class_name, class_num, c_types = "SESSION", 1, (1,)
    layout = struct.Struct("!IBBH")

    destination: IPv4Address
    protocol: int
    flags: int
    port: int

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        destination, *rest = cls.layout.unpack(body)
        return cls(ipv4(destination), *rest)

    def pack(self) -> bytes:
        return self.layout.pack(int(self.destination), self.protocol, self.flags, self.port)


class _LspSender(RsvpObject, frozen=True, cache_hash=True):
    c_types = (7,)
    layout = struct.Struct("!I2xH")

    address: IPv4Address
    lsp_id: int

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        address, lsp_id = cls.layout.unpack(body)
        return cls(ipv4(address), lsp_id)

    def pack(self) -> bytes:
        return self.layout.pack(int(self.address), self.lsp_id)


@register
class SenderTemplate(_LspSender, frozen=True):
    class_name, class_num = "SENDER_TEMPLATE", 11

    def filter_spec(self) -> FilterSpec:
        return FilterSpec(self.address, self.lsp_id)


@register
class FilterSpec(_LspSender, frozen=True):
    class_name, class_num = "FILTER_SPEC", 10

    def sender_template(self) -> SenderTemplate:
        return SenderTemplate(self.address, self.lsp_id)


class _Ipv4Sender(RsvpObject, frozen=True):
    c_types = (1,)
    layout = struct.Struct("!I2xH")

    address: IPv4Address
    port: int

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        address, port = cls.layout.unpack(body)
        return cls(ipv4(address), port)

    def pack(self) -> bytes:
        return self.layout.pack(int(self.address), self.port)


@register
class Ipv4SenderTemplate(_Ipv4Sender, frozen=True):
    class_name, class_num = "SENDER_TEMPLATE", 11


@register
class Ipv4FilterSpec(_Ipv4Sender, frozen=True):
    class_name, class_num = "FILTER_SPEC", 10


@register
class TimeValues(RsvpObject, frozen=True):
    class_name, class_num, c_types = "TIME_VALUES", 5, (1,)
    layout = WORD

    refresh_ms: int


class ReservationStyle(IntEnum):
    FF = 0b01010
    WF = 0b10001
    SE = 0b10010


@register
class Style(RsvpObject, frozen=True):
    class_name, class_num, c_types = "STYLE", 8, (1,)

    options: int  # a ReservationStyle, unless the sender made one up
    flags: int = 0

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        (word,) = WORD.unpack(body)
        options = word & 0xFFFFFF
        known = options in tuple(ReservationStyle)
        return cls(ReservationStyle(options) if known else options, word >> 24)

    def pack(self) -> bytes:
        return WORD.pack(self.flags << 24 | self.options)


@register
class ResvConfirm(RsvpObject, frozen=True):
    class_name, class_num, c_types = "RESV_CONFIRM", 15, (1,)

    receiver: IPv4Address

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        return cls(ipv4(*WORD.unpack(body)))

    def pack(self) -> bytes:
        return self.receiver.packed


class SessionFlags(IntFlag):
    LOCAL_PROTECTION = 0x01
    LABEL_RECORDING = 0x02
    SE_STYLE = 0x04
    BANDWIDTH_PROTECTION = 0x08
    NODE_PROTECTION = 0x10


class Affinities(Struct, frozen=True, gc=False):
    exclude_any: int = 0
    include_any: int = 0
    include_all: int = 0


_AFFINITIES = struct.Struct("!III")


@register
class SessionAttribute(RsvpObject, frozen=True):
    """C-Type 1 with `affinities`, and 7 without. `name` is at most 255 bytes of anything."""

    class_name, class_num, c_types = "SESSION_ATTRIBUTE", 207, (7, 1)
    layout = struct.Struct("!BBBB")

    name: bytes
    setup_priority: int = 7
    holding_priority: int = 7
    flags: SessionFlags = SessionFlags(0)
    affinities: Affinities | None = None

    @property
    def c_type(self) -> int:
        return 7 if self.affinities is None else 1

    @property
    def text(self) -> str:
        """The name, with whatever is not printable escaped, and so safe to show."""
        return printable(self.name.rstrip(b"\0").decode(errors="backslashreplace"))

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        affinities = None
        if c_type == 1:
            affinities, body = Affinities(*_AFFINITIES.unpack_from(body)), body[_AFFINITIES.size :]
        setup, holding, flags, length = cls.layout.unpack_from(body)
        if length > len(body) - 4:
            raise ValueError(f"the name claims {length} bytes, of {len(body) - 4} left")
        if setup > 7 or holding > 7:
            raise ValueError(f"priority {max(setup, holding)} is beyond 7")
        return cls(body[4 : 4 + length], setup, holding, SessionFlags(flags), affinities)

    def pack(self) -> bytes:
        body = self.layout.pack(
            self.setup_priority, self.holding_priority, self.flags, len(self.name)
        ) + padded(self.name)
        if (masks := self.affinities) is None:
            return body
        return _AFFINITIES.pack(masks.exclude_any, masks.include_any, masks.include_all) + body
