"""RSVP messages (RFC 2205, 3.1): a common header, and objects in the order that they came."""

from __future__ import annotations

import builtins
import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import lru_cache

from msgspec import Struct

from hlsp.ipv4 import checksum, checksum_holds
from hlsp.rsvp.wire.base import (
    CLASS_NAMES,
    NULL_CLASS,
    DecodeError,
    ObjectT,
    RsvpObject,
    UnknownObject,
    decode_object,
)
from hlsp.rsvp.wire.errors import ErrorCode
from hlsp.rsvp.wire.intserv import Flowspec
from hlsp.rsvp.wire.labels import Label
from hlsp.rsvp.wire.neighbor import Integrity
from hlsp.rsvp.wire.routes import RecordRoute
from hlsp.rsvp.wire.session import FilterSpec

IP_PROTOCOL = 46
HEADER = struct.Struct("!BBHBxH")
REFRESH_REDUCTION = 0x01  # the header's flag (RFC 2961, 2)
MAX_LENGTH = 0xFFFF

_VERSION = 1
_SHARED_SIZE = 256  # the largest object that is cached, which bounds the cache in bytes
_PASSED_CLASSES = {NULL_CLASS, 14}  # POLICY_DATA is opaque to a router without policy control


class ChecksumError(DecodeError):
    pass


class MissingObjectError(DecodeError):
    pass


class EncodeError(DecodeError):
    """What a neighbour sent has grown, with our own objects, beyond what a message can hold."""


class MessageType(IntEnum):
    PATH = 1
    RESV = 2
    PATH_ERR = 3
    RESV_ERR = 4
    PATH_TEAR = 5
    RESV_TEAR = 6
    RESV_CONF = 7
    BUNDLE = 12
    ACK = 13
    SREFRESH = 15
    HELLO = 20
    NOTIFY = 21
    INTEGRITY_CHALLENGE = 25
    INTEGRITY_RESPONSE = 26

    def __str__(self) -> str:
        return self.name.title().replace("_", "")


_TYPES = {int(kind): kind for kind in MessageType}


def type_name(kind: int) -> str:
    return str(_TYPES.get(kind, f"message type {kind}"))


class FlowDescriptor(Struct, gc=False):
    """What a Resv, ResvTear or ResvErr says about one sender."""

    filter_spec: FilterSpec
    flowspec: Flowspec | None
    label: Label | None = None
    record_route: RecordRoute | None = None
    objects: tuple[RsvpObject, ...] = ()  # all that follow the FILTER_SPEC, up to the next one


class Message(Struct, frozen=True, gc=False):
    type: int
    objects: tuple[RsvpObject, ...] = ()
    flags: int = 0
    send_ttl: int = 255
    bundled: tuple[bytes, ...] = ()  # a Bundle's messages, each to be decoded on its own

    def first(self, cls: builtins.type[ObjectT]) -> ObjectT | None:
        for item in self.objects:
            if type(item) is cls:
                return item
        return None

    def required(self, cls: builtins.type[ObjectT]) -> ObjectT:
        for item in self.objects:
            if type(item) is cls:
                return item
        raise MissingObjectError(f"{type_name(self.type)} has no usable {cls.class_name}")

    def all(self, cls: builtins.type[ObjectT]) -> list[ObjectT]:
        return [item for item in self.objects if type(item) is cls]

    def flow_descriptors(self) -> list[FlowDescriptor]:
        """One for each FILTER_SPEC, with the FLOWSPEC that last came before it (RFC 3209, 3.2).

        That reads FF and SE lists alike. What stands before the first FILTER_SPEC counts as its
        own, so that a message about one sender may be in any order.
        """
        flowspec, label, route = self.first(Flowspec), None, None
        descriptors: list[FlowDescriptor] = []
        last = None
        for item in self.objects:
            if type(item) is Flowspec:
                flowspec = item
            elif type(item) is FilterSpec:
                descriptors.append(last := FlowDescriptor(item, flowspec, label, route))
                label = route = None
            elif last is None:
                label = item if type(item) is Label else label
                route = item if type(item) is RecordRoute else route
            else:
                last.objects += (item,)
                if type(item) is Label:
                    last.label = last.label or item
                elif type(item) is RecordRoute:
                    last.record_route = last.record_route or item
        return descriptors

    def rejection(self) -> tuple[ErrorCode, int] | None:
        """The error code and value, if an unknown object rejects the message (RFC 2205, 3.10)."""
        for item in self.all(UnknownObject):
            value = item.class_num << 8 | item.c_type
            if item.class_num in CLASS_NAMES:
                return ErrorCode.UNKNOWN_OBJECT_C_TYPE, value
            if item.class_num < 0x80 and item.class_num not in _PASSED_CLASSES:
                return ErrorCode.UNKNOWN_OBJECT_CLASS, value
        return None

    def forwarded(self) -> tuple[UnknownObject, ...]:
        """The unknown objects that go, unchanged, into the messages that result from this one."""
        return tuple([item for item in self.all(UnknownObject) if item.forwarded])

    def encode(self, memo: dict[int, bytes] | None = None) -> bytes:
        """`memo` keeps each object's bytes by its id(), so it must not outlive the objects."""
        memo = {} if memo is None else memo
        try:
            parts = [
                memo.get(id(item)) or memo.setdefault(id(item), item.encode())
                for item in self.objects
            ]
        except struct.error as error:
            raise EncodeError(f"{type_name(self.type)} cannot be encoded: {error}") from None
        return frame(self.type, b"".join([*parts, *self.bundled]), self.flags, self.send_ttl)


def frame(kind: int, body: bytes, flags: int = 0, send_ttl: int = 255) -> bytes:
    """Put the common header before objects, or bundled messages, that are already encoded."""
    first, length = _VERSION << 4 | flags, HEADER.size + len(body)
    if length > MAX_LENGTH:
        raise EncodeError(f"{type_name(kind)} of {length} bytes is too long to send")
    total = checksum(HEADER.pack(first, kind, 0, send_ttl, length) + body)
    return HEADER.pack(first, kind, total, send_ttl, length) + body


def bundle(messages: Iterable[bytes], send_ttl: int = 255) -> bytes:
    return frame(MessageType.BUNDLE, b"".join(messages), REFRESH_REDUCTION, send_ttl)


def trimmed(data: bytes) -> bytes:
    """Check the common header, but for its checksum, and drop what follows the message."""
    if len(data) < HEADER.size:
        raise DecodeError(f"{len(data)} bytes are too few for an RSVP header")
    first, kind, _, _, length = HEADER.unpack_from(data)
    if first >> 4 != _VERSION:
        raise DecodeError(f"RSVP version {first >> 4} is not {_VERSION}")
    if length > len(data):
        raise DecodeError(f"{type_name(kind)} is cut short: {len(data)} bytes of {length}")
    if length < HEADER.size or length % 4:
        raise DecodeError(f"{type_name(kind)} claims an impossible length of {length} bytes")
    return data[:length]


def verify_checksum(data: bytes) -> None:
    """A checksum of zero means that none was sent."""
    if not checksum_holds(data) and (sent := int.from_bytes(data[2:4])):
        right = checksum(data[:2] + data[4:])
        raise ChecksumError(f"wrong checksum 0x{sent:04x}, which should be 0x{right:04x}")


def split_objects(data: bytes) -> list[bytes]:
    """The bytes of each object in a trimmed message. Of a Bundle, those before its messages."""
    objects = []
    start, end = HEADER.size, len(data)
    if data[1] == MessageType.BUNDLE:
        signed = end > start and data[start] >> 4 == 0 and data[start + 2] == Integrity.class_num
        end = min(end, start + max(4, int.from_bytes(data[start : start + 2]))) if signed else start
    while start < end:
        length = data[start] << 8 | data[start + 1]
        if length & 3 or not 0 < length <= end - start:
            name = CLASS_NAMES.get(data[start + 2], f"class {data[start + 2]}")
            raise DecodeError(f"{name} claims {length} bytes, of {end - start} left")
        objects.append(data[start : start + length])
        start += length
    return objects


def split_bundle(data: bytes) -> Iterator[bytes]:
    start = HEADER.size + sum(map(len, split_objects(data)))
    while start < len(data):
        length = int.from_bytes(data[start + 6 : start + 8])
        message = trimmed(data[start : start + max(length, HEADER.size)])
        if message[1] == MessageType.BUNDLE:
            raise DecodeError("a Bundle holds another Bundle")
        yield message
        start += length


# Most objects recur in thousands of LSPs, which then share one value and are spared decoding it.
_decode_shared = lru_cache(maxsize=4096)(decode_object)


def decode(data: bytes) -> Message:
    data = trimmed(data)
    verify_checksum(data)
    objects = [
        _decode_shared(item) if len(item) <= _SHARED_SIZE else decode_object(item)
        for item in split_objects(data)
    ]
    kind = _TYPES.get(data[1], data[1])
    bundled = tuple(split_bundle(data)) if kind is MessageType.BUNDLE else ()
    return Message(kind, tuple(objects), data[0] & 0x0F, data[4], bundled)
