"""FEC elements (RFC 5036, 3.4.1), with the typed wildcard of RFC 5918."""

import struct
from collections.abc import Iterable
from typing import Self

from msgspec import Struct

from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import FAMILY_OF_VERSION, VERSION_OF_FAMILY
from hlsp.net import ADDRESS_BITS, Prefix

_WILDCARD = 0x01
_PREFIX = 0x02
_TYPED_WILDCARD = 0x05
_PREFIX_HEADER = struct.Struct("!BHB")


class Wildcard(Struct, frozen=True):
    """Every FEC or, as a typed wildcard, every prefix of one IP version."""

    version: int | None = None

    def covers(self, fec: Prefix) -> bool:
        return self.version in (None, fec.version)

    def __str__(self) -> str:
        return "*" if self.version is None else f"* (IPv{self.version})"


class OtherFec(Struct, frozen=True):
    """An element that hlsp does not use. Its length is unknown, so it holds the rest of the TLV."""

    type: int
    value: bytes

    @classmethod
    def at(cls, data: bytes, offset: int) -> Self:
        return cls(data[offset], data[offset + 1 :])

    @property
    def status(self) -> Status:
        """What to answer (RFC 5036, 3.4.1.1)."""
        return Status.UNSUPPORTED_ADDRESS_FAMILY if self.type == _PREFIX else Status.UNKNOWN_FEC

    def __str__(self) -> str:
        name = {0x80: "PWid", 0x81: "generalized PWid"}.get(self.type, f"type {self.type}")
        return f"{name} {self.value.hex()}"


Fec = Prefix | Wildcard | OtherFec


def decode_fecs(data: bytes) -> tuple[Fec, ...]:
    fecs: list[Fec] = []
    offset = 0
    while offset < len(data):
        kind = data[offset]
        fec: Fec | None = None
        if kind == _PREFIX:
            fec, end = _decode_prefix(data, offset)
        elif kind == _WILDCARD:
            fec, end = Wildcard(), offset + 1
        elif kind == _TYPED_WILDCARD:
            fec, end = _decode_typed_wildcard(data, offset)
        if fec is None:
            return (*fecs, OtherFec.at(data, offset))
        if kind != _PREFIX and (fecs or end != len(data)):
            raise LdpError(Status.MALFORMED_TLV_VALUE, "a wildcard FEC must stand alone")
        fecs.append(fec)
        offset = end
    if not fecs:
        raise LdpError(Status.MALFORMED_TLV_VALUE, "the FEC TLV is empty")
    return tuple(fecs)


def encode_fecs(fecs: Iterable[Fec]) -> bytes:
    return b"".join(map(_encode, fecs))


def _decode_prefix(data: bytes, offset: int) -> tuple[Prefix | None, int]:
    start = offset + _PREFIX_HEADER.size
    if start > len(data):
        raise LdpError(Status.MALFORMED_TLV_VALUE, "a prefix FEC is cut short")
    _, family, length = _PREFIX_HEADER.unpack_from(data, offset)
    version = VERSION_OF_FAMILY.get(family)
    if version is None:
        return None, start
    bits = ADDRESS_BITS[version]
    end = start + (length + 7) // 8
    if length > bits or end > len(data):
        raise LdpError(Status.MALFORMED_TLV_VALUE, f"an IPv{version} FEC has length {length}")
    significant = int.from_bytes(data[start:end]) >> (-length % 8)
    return Prefix(version, significant << bits - length, length), end


def _decode_typed_wildcard(data: bytes, offset: int) -> tuple[Wildcard | None, int]:
    start = offset + 3
    if start > len(data) or start + data[start - 1] > len(data):
        raise LdpError(Status.MALFORMED_TLV_VALUE, "a typed wildcard FEC is cut short")
    end = start + data[start - 1]
    version = VERSION_OF_FAMILY.get(int.from_bytes(data[start:end]))
    usable = data[offset + 1] == _PREFIX and end - start == 2 and version is not None
    return Wildcard(version) if usable else None, end


def _encode(fec: Fec) -> bytes:
    if isinstance(fec, Prefix):
        network = fec.network.to_bytes(ADDRESS_BITS[fec.version] // 8)
        header = _PREFIX_HEADER.pack(_PREFIX, FAMILY_OF_VERSION[fec.version], fec.length)
        return header + network[: (fec.length + 7) // 8]
    if isinstance(fec, OtherFec):
        return bytes([fec.type]) + fec.value
    if fec.version is None:
        return bytes([_WILDCARD])
    return struct.pack("!BBBH", _TYPED_WILDCARD, _PREFIX, 2, FAMILY_OF_VERSION[fec.version])
