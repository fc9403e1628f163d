"""LSP_ATTRIBUTES and LSP_REQUIRED_ATTRIBUTES (RFC 5420). Flags count from the top bit, as 0."""

from __future__ import annotations

from typing import Self

from hlsp.rsvp.wire.base import RsvpObject, Tlv, register, split_tlvs

ATTRIBUTE_FLAGS_TLV = 1
STITCHING_BIT = 5  # RFC 5150: "desired" in a Path, and "ready" in the RRO of a Resv


def pack_bits(*bits: int) -> bytes:
    width = 32 * (max(bits, default=0) // 32 + 1)
    return sum(1 << width - 1 - bit for bit in set(bits)).to_bytes(width // 8)


def unpack_bits(flags: bytes) -> frozenset[int]:
    return frozenset(
        8 * index + bit
        for index, byte in enumerate(flags)
        if byte
        for bit in range(8)
        if byte & 0x80 >> bit
    )


class _Attributes(RsvpObject, frozen=True):
    c_types = (1,)

    tlvs: tuple[Tlv, ...] = ()

    @classmethod
    def of(cls, *bits: int) -> Self:
        return cls((Tlv(ATTRIBUTE_FLAGS_TLV, pack_bits(*bits)),))

    @property
    def bits(self) -> frozenset[int]:
        flags = (tlv.value for tlv in self.tlvs if tlv.type == ATTRIBUTE_FLAGS_TLV)
        return unpack_bits(next(flags, b""))

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        return cls(tuple(split_tlvs(body)))

    def pack(self) -> bytes:
        return b"".join([tlv.encode() for tlv in self.tlvs])


@register
class LspAttributes(_Attributes, frozen=True):
    class_name, class_num = "LSP_ATTRIBUTES", 197


@register
class LspRequiredAttributes(_Attributes, frozen=True):
    class_name, class_num = "LSP_REQUIRED_ATTRIBUTES", 67
