"""TLVs (RFC 5036, 3.3), and what all messages have in common (3.5)."""

import struct
from enum import IntEnum
from ipaddress import IPv4Address
from typing import Any, ClassVar, Self

from msgspec import Struct

from hlsp.ldp.wire.status import LdpError, Status

U_BIT = 0x8000  # a receiver that does not know the type ignores it silently
F_BIT = 0x4000  # and passes the TLV on with the message
TYPE_MASK = 0x3FFF

HEADER = struct.Struct("!HH")
WORD = struct.Struct("!I")

FAMILY_OF_VERSION = {4: 1, 6: 2}
VERSION_OF_FAMILY = {1: 4, 2: 6}


class TlvType(IntEnum):
    FEC = 0x0100
    ADDRESS_LIST = 0x0101
    HOP_COUNT = 0x0103
    PATH_VECTOR = 0x0104
    GENERIC_LABEL = 0x0200
    ATM_LABEL = 0x0201
    FRAME_RELAY_LABEL = 0x0202
    STATUS = 0x0300
    EXTENDED_STATUS = 0x0301
    RETURNED_PDU = 0x0302
    RETURNED_MESSAGE = 0x0303
    RETURNED_TLVS = 0x0304
    COMMON_HELLO = 0x0400
    IPV4_TRANSPORT_ADDRESS = 0x0401
    CONFIGURATION_SEQUENCE = 0x0402
    IPV6_TRANSPORT_ADDRESS = 0x0403
    COMMON_SESSION = 0x0500
    ATM_SESSION = 0x0501
    FRAME_RELAY_SESSION = 0x0502
    FT_SESSION = 0x0503
    DYNAMIC_CAPABILITY = 0x0506
    TYPED_WILDCARD_CAPABILITY = 0x050B
    LABEL_REQUEST_ID = 0x0600
    UNRECOGNIZED_NOTIFICATION_CAPABILITY = 0x0603
    DUAL_STACK = 0x0701


_KNOWN = frozenset(TlvType)


class LdpId(Struct, frozen=True, order=True, cache_hash=True):
    lsr_id: IPv4Address
    label_space: int = 0

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(IPv4Address(data[:4]), int.from_bytes(data[4:6]))

    def encode(self) -> bytes:
        return self.lsr_id.packed + self.label_space.to_bytes(2)

    def __str__(self) -> str:
        return f"{self.lsr_id}:{self.label_space}"


class Tlv(Struct, frozen=True):
    """A TLV that no field of its message stands for. It keeps its bytes."""

    type: int
    value: bytes
    flags: int = 0

    @property
    def known(self) -> bool:
        return self.type in _KNOWN

    @property
    def ignorable(self) -> bool:
        return bool(self.flags & U_BIT)

    @property
    def forwarded(self) -> bool:
        return self.flags == U_BIT | F_BIT and not self.known

    def encode(self) -> bytes:
        return encode_tlv(self.type | self.flags, self.value)


def encode_tlv(code: int, value: bytes) -> bytes:
    return HEADER.pack(code, len(value)) + value


class Parameters:
    """The TLVs of one message, which its decoder takes out in any order."""

    __slots__ = ("_codes", "_types", "_values")

    def __init__(self, data: bytes) -> None:
        self._codes: list[int] = []
        self._types: list[int] = []
        self._values: list[bytes] = []
        end, size = 0, len(data)
        while end < size:
            start = end + HEADER.size
            if start > size:
                raise LdpError(Status.BAD_TLV_LENGTH, "the message ends inside a TLV's header")
            code, length = HEADER.unpack_from(data, end)
            end = start + length
            if end > size:
                raise LdpError(Status.BAD_TLV_LENGTH, f"TLV {code:#06x} overruns its message")
            self._codes.append(code)
            self._types.append(code & TYPE_MASK)
            self._values.append(data[start:end])

    def take(self, kind: TlvType) -> bytes | None:
        if kind not in self._types:
            return None
        index = self._types.index(kind)
        del self._codes[index], self._types[index]
        return self._values.pop(index)

    def require(self, kind: TlvType) -> bytes:
        value = self.take(kind)
        if value is None:
            raise LdpError(Status.MISSING_MESSAGE_PARAMETERS, f"no {kind.name} TLV")
        return value

    def take_word(self, kind: TlvType) -> int | None:
        value = self.take(kind)
        return None if value is None else int(unpack(WORD, kind, value)[0])

    def rest(self) -> tuple[Tlv, ...]:
        if not self._codes:
            return ()
        return tuple(
            Tlv(code & TYPE_MASK, value, code & ~TYPE_MASK)
            for code, value in zip(self._codes, self._values, strict=True)
        )


def unpack(layout: struct.Struct, kind: TlvType, value: bytes) -> tuple[Any, ...]:
    if len(value) != layout.size:
        reason = f"{kind.name} has {len(value)} bytes, not {layout.size}"
        raise LdpError(Status.MALFORMED_TLV_VALUE, reason)
    return layout.unpack(value)


class Message(Struct, kw_only=True, gc=False):
    """`id` is 0 until the message is sent; `extra` holds the TLVs that have no field."""

    TYPE: ClassVar[int]

    id: int = 0
    extra: tuple[Tlv, ...] = ()

    @property
    def type(self) -> int:
        return self.TYPE

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        return cls()

    def encode_parameters(self) -> bytes:
        return b""
