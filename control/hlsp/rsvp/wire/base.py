"""What all RSVP objects share: the object header (RFC 2205, 3.1.2), and the table of classes."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Address
from typing import ClassVar, Self, TypeVar

from msgspec import Struct
from msgspec.structs import astuple

from hlsp.errors import HlspError

OBJECT_HEADER = struct.Struct("!HBB")
TLV_HEADER = struct.Struct("!HH")
WORD = struct.Struct("!I")

NULL_CLASS = 0


class DecodeError(HlspError):
    """The bytes are not an RSVP message that can be acted on."""


class RsvpObject(Struct, frozen=True, gc=False):
    """An object whose fields are just the numbers of its `layout` needs no code of its own."""

    class_name: ClassVar[str]
    class_num: ClassVar[int]
    c_types: ClassVar[tuple[int, ...]]
    layout: ClassVar[struct.Struct]

    @property
    def c_type(self) -> int:
        return self.c_types[0]

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        """Raises `struct.error` for a body of the wrong length, and ValueError for other faults."""
        return cls(*cls.layout.unpack(body))

    def pack(self) -> bytes:
        return self.layout.pack(*astuple(self))

    def encode(self) -> bytes:
        body = self.pack()
        return OBJECT_HEADER.pack(len(body) + 4, self.class_num, self.c_type) + body


class UnknownObject(RsvpObject, frozen=True):
    """An object of a class or C-Type that hlsp does not know. It keeps its bytes."""

    number: int
    variant: int
    body: bytes

    @property
    def class_name(self) -> str:  # type: ignore[override]
        return CLASS_NAMES.get(self.number, f"class {self.number}")

    @property
    def class_num(self) -> int:  # type: ignore[override]
        return self.number

    @property
    def c_type(self) -> int:
        return self.variant

    @property
    def forwarded(self) -> bool:
        """Whether it is of an unknown class 11bbbbbb, which is passed on (RFC 2205, 3.10)."""
        return self.number >= 0xC0 and self.number not in CLASS_NAMES

    def pack(self) -> bytes:
        return self.body


ObjectT = TypeVar("ObjectT", bound=RsvpObject)

CLASS_NAMES: dict[int, str] = {}
_CLASSES: dict[tuple[int, int], type[RsvpObject]] = {}


def register(cls: type[ObjectT]) -> type[ObjectT]:
    CLASS_NAMES[cls.class_num] = cls.class_name
    _CLASSES.update({(cls.class_num, c_type): cls for c_type in cls.c_types})
    return cls


def decode_object(data: bytes) -> RsvpObject:
    """Decode one whole object, header included."""
    class_num, c_type, body = data[2], data[3], data[4:]
    cls = _CLASSES.get((class_num, c_type))
    if cls is None:
        return UnknownObject(class_num, c_type, body)
    try:
        return cls.unpack(c_type, body)
    except struct.error:
        cause = f"its contents do not fit its length of {len(data)} bytes"
    except ValueError as error:
        cause = str(error)
    raise DecodeError(f"{cls.class_name} (C-Type {c_type}) is malformed: {cause}")


@lru_cache(maxsize=4096)
def ipv4(number: int) -> IPv4Address:
    """One shared object for each address that keeps recurring."""
    return IPv4Address(number)


def padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


class Tlv(Struct, frozen=True, gc=False):
    """A TLV whose length counts its header but not its padding (RFC 3471, 5420 and 6107)."""

    type: int
    value: bytes

    def encode(self) -> bytes:
        return TLV_HEADER.pack(self.type, len(self.value) + 4) + padded(self.value)


def split_tlvs(data: bytes) -> Iterator[Tlv]:
    start = 0
    while start < len(data):
        kind, length = TLV_HEADER.unpack_from(data, start)
        if not 4 <= length <= len(data) - start:
            raise ValueError(f"TLV {kind} claims {length} bytes, of {len(data) - start} left")
        yield Tlv(kind, data[start + 4 : start + length])
        start += length + -length % 4
