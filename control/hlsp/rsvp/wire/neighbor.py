"""Objects that concern two neighbours and no LSP: hellos, message IDs and INTEGRITY."""

from __future__ import annotations

import struct
from typing import Self

from hlsp.rsvp.wire.base import WORD, RsvpObject, register

ACK_DESIRED = 0x01
HANDSHAKE_FLAG = 0x80
INDEFINITE_RESTART = 0xFFFFFFFF

_TWO_WORDS = struct.Struct("!II")


@register
class Hello(RsvpObject, frozen=True):
    """HELLO REQUEST, or HELLO ACK (RFC 3209, 5.2)."""

    class_name, class_num, c_types = "HELLO", 22, (1, 2)

    src_instance: int
    dst_instance: int
    ack: bool = False

    @property
    def c_type(self) -> int:
        return 2 if self.ack else 1

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        src_instance, dst_instance = _TWO_WORDS.unpack(body)
        return cls(src_instance, dst_instance, c_type == 2)

    def pack(self) -> bytes:
        return _TWO_WORDS.pack(self.src_instance, self.dst_instance)


@register
class RestartCap(RsvpObject, frozen=True):
    """RFC 3473, 9.1."""

    class_name, class_num, c_types = "RESTART_CAP", 131, (1,)
    layout = _TWO_WORDS

    restart_ms: int
    recovery_ms: int


class _Identified(RsvpObject, frozen=True):
    """RFC 2961, 4.2 and 4.3. An epoch has 24 bits."""

    epoch: int
    identifier: int
    flags: int = 0

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        word, identifier = _TWO_WORDS.unpack(body)
        return cls(word & 0xFFFFFF, identifier, word >> 24)

    def pack(self) -> bytes:
        return _TWO_WORDS.pack(self.flags << 24 | self.epoch, self.identifier)


@register
class MessageId(_Identified, frozen=True):
    class_name, class_num, c_types = "MESSAGE_ID", 23, (1,)


@register
class MessageIdAck(_Identified, frozen=True):
    class_name, class_num, c_types = "MESSAGE_ID_ACK", 24, (1,)


@register
class MessageIdNack(_Identified, frozen=True):
    class_name, class_num, c_types = "MESSAGE_ID_NACK", 24, (2,)


@register
class MessageIdList(RsvpObject, frozen=True):
    """RFC 2961, 5.1."""

    class_name, class_num, c_types = "MESSAGE_ID_LIST", 25, (1,)

    epoch: int
    identifiers: tuple[int, ...]
    flags: int = 0

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        (word,) = WORD.unpack_from(body)
        identifiers = struct.unpack_from(f"!{len(body) // 4 - 1}I", body, 4)
        return cls(word & 0xFFFFFF, identifiers, word >> 24)

    def pack(self) -> bytes:
        words = (self.flags << 24 | self.epoch, *self.identifiers)
        return struct.pack(f"!{len(words)}I", *words)


@register
class Integrity(RsvpObject, frozen=True):
    """RFC 2747, 2.1. A key ID has 48 bits."""

    class_name, class_num, c_types = "INTEGRITY", 4, (1,)
    layout = struct.Struct("!Bx6sQ")

    key_id: int
    sequence: int
    digest: bytes
    flags: int = 0

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        flags, key_id, sequence = cls.layout.unpack_from(body)
        return cls(int.from_bytes(key_id), sequence, body[cls.layout.size :], flags)

    def pack(self) -> bytes:
        return self.layout.pack(self.flags, self.key_id.to_bytes(6), self.sequence) + self.digest


@register
class Challenge(RsvpObject, frozen=True):
    """RFC 2747, 4.3."""

    class_name, class_num, c_types = "CHALLENGE", 64, (1,)
    layout = struct.Struct("!2x6s8s")

    key_id: int
    cookie: bytes

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        key_id, cookie = cls.layout.unpack(body)
        return cls(int.from_bytes(key_id), cookie)

    def pack(self) -> bytes:
        return self.layout.pack(self.key_id.to_bytes(6), self.cookie)
