"""The TE LSA of OSPFv2 (RFC 3630), with the sub-TLVs of RFC 4203.

What the standards cannot say of an LSP link, its owner and its depth, goes in sub-TLVs of the
experimental range. Those are read only from LSAs of hlsp's own opaque type.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address

from msgspec import Struct

from hlsp.errors import HlspError
from hlsp.te.database import (
    PRIORITIES,
    UNLIMITED,
    ByPriority,
    Identifier,
    TeLink,
    at_every_priority,
)

AREA_OPAQUE = 10  # the LS type
TE_OPAQUE_TYPE = 1
MAX_AGE = 3600
MAX_RISKS = 256  # more would not fit the 1,500 bytes that ospfd allows an LSA

_HEADER = struct.Struct("!HBBI4sIHH")
_TLV = struct.Struct("!HH")
_RATES = struct.Struct(f"!{PRIORITIES}f")
_ROUTER_ADDRESS, _LINK = 1, 2
_POINT_TO_POINT, _MULTI_ACCESS = b"\x01", b"\x02"
_PSC_1, _PSC_4, _PACKET_ENCODING = 1, 4, 1
_DO_NOT_AGE = 0x8000


class LsaError(HlspError):
    pass


class _Sub(IntEnum):
    LINK_TYPE = 1
    LINK_ID = 2
    LOCAL_ADDRESS = 3
    REMOTE_ADDRESS = 4
    METRIC = 5
    MAX_BANDWIDTH = 6
    MAX_RESERVABLE = 7
    UNRESERVED = 8
    COLORS = 9
    IDENTIFIERS = 11
    SWITCHING = 15
    RISKS = 16
    LOCAL_IPV6 = 19  # as RFC 5329 numbers them for OSPFv3
    REMOTE_IPV6 = 20
    OWNER = 32768
    DEPTH = 32769


class LsaId(Struct, frozen=True, order=True):
    router: IPv4Address  # OSPF's router ID, which need not be the TE router address
    opaque_type: int
    instance: int


class Lsa(Struct, frozen=True):
    """An area-scope opaque LSA. Its sequence number and checksum are ospfd's business."""

    id: LsaId
    body: bytes
    age: int = 0

    @classmethod
    def decode(cls, data: bytes) -> Lsa:
        if len(data) < _HEADER.size:
            raise LsaError(f"an LSA of {len(data)} bytes has no header")
        age, _, ls_type, ls_id, router, _, _, length = _HEADER.unpack_from(data)
        if ls_type != AREA_OPAQUE:
            raise LsaError(f"LS type {ls_type} is not an area's opaque LSA")
        if not _HEADER.size <= length <= len(data):
            raise LsaError(f"an LSA of {len(data)} bytes claims to have {length}")
        id_ = LsaId(IPv4Address(router), ls_id >> 24, ls_id & 0xFFFFFF)
        return cls(id_, data[_HEADER.size : length], age & ~_DO_NOT_AGE)

    def encode(self) -> bytes:
        ls_id, router = self.id.opaque_type << 24 | self.id.instance, self.id.router.packed
        length = _HEADER.size + len(self.body)
        return _HEADER.pack(self.age, 0, AREA_OPAQUE, ls_id, router, 0, 0, length) + self.body


class TeContent(Struct):
    """What an LSA says. In `link`, the routers are the advertising router and the Link ID."""

    router_address: IPv4Address | None = None
    link: TeLink | None = None
    multi_access: bool = False


def encode_router(address: IPv4Address) -> bytes:
    return _tlv(_ROUTER_ADDRESS, address.packed)


def encode_link(link: TeLink) -> bytes:
    switching = struct.pack("!BBxx", _PSC_1, _PACKET_ENCODING)
    switching += _pack_rates(link.largest_lsp or link.unreserved)
    switching += struct.pack("!fHxx", 0, link.mtu)
    values = {
        _Sub.LINK_TYPE: _POINT_TO_POINT,
        _Sub.LINK_ID: link.remote_router.packed,
        _Sub.METRIC: link.metric.to_bytes(4),
        _Sub.MAX_RESERVABLE: _pack_rates((link.bandwidth,)),
        _Sub.UNRESERVED: _pack_rates(link.unreserved),
        _Sub.COLORS: link.colors.to_bytes(4),
        _Sub.SWITCHING: switching,
        _Sub.RISKS: b"".join(risk.to_bytes(4) for risk in sorted(link.risks)[:MAX_RISKS]),
        _Sub.OWNER: (link.owner or "").encode(),
        _Sub.DEPTH: link.depth.to_bytes(4),
    }
    if link.largest_lsp is None:  # a bundle has none (RFC 4201, 3.6)
        values[_Sub.MAX_BANDWIDTH] = values[_Sub.MAX_RESERVABLE]
    local, remote = link.local_id, link.remote_id
    if isinstance(local, int):
        values[_Sub.IDENTIFIERS] = local.to_bytes(4) + int(remote).to_bytes(4)
    else:
        values[_Sub.LOCAL_ADDRESS if local.version == 4 else _Sub.LOCAL_IPV6] = local.packed
    if not isinstance(remote, int):
        values[_Sub.REMOTE_ADDRESS if remote.version == 4 else _Sub.REMOTE_IPV6] = remote.packed
    return _tlv(_LINK, b"".join(_tlv(*item) for item in sorted(values.items()) if item[1]))


def decode_content(lsa: Lsa) -> TeContent:
    """RFC 3630 wants one TLV in an LSA, but FRR puts its address before each link."""
    content = TeContent()
    for type_, value in _tlvs(lsa.body):
        if type_ == _ROUTER_ADDRESS:
            if len(value) != 4:
                raise LsaError(f"a Router Address TLV has {len(value)} bytes, not 4")
            content.router_address = IPv4Address(value)
        elif type_ == _LINK:
            values = _SubTlvs(value, private=lsa.id.opaque_type != TE_OPAQUE_TYPE)
            content.link = _decode_link(lsa.id.router, values)
            content.multi_access = values.get(_Sub.LINK_TYPE, 1) == _MULTI_ACCESS
    return content


class _SubTlvs:
    def __init__(self, data: bytes, private: bool) -> None:
        self._values: dict[int, bytes] = {}
        for type_, value in _tlvs(data):
            if private or type_ < _Sub.OWNER:
                self._values.setdefault(type_, value)

    def get(self, type_: _Sub, least: int = 0) -> bytes:
        """The value, which is empty if the sub-TLV is absent."""
        value = self._values.get(type_)
        if value is not None and len(value) < least:
            raise LsaError(f"sub-TLV {type_} has {len(value)} bytes, and needs {least}")
        return value or b""

    def word(self, type_: _Sub, default: int = 0) -> int:
        value = self.get(type_, 4)
        return int.from_bytes(value[:4]) if value else default

    def end(self, ipv4: _Sub, ipv6: _Sub, unnumbered: bytes) -> Identifier:
        if address := self.word(ipv4):
            return IPv4Address(address)
        if value := self.get(ipv6, 16):
            return IPv6Address(value[:16])
        return int.from_bytes(unnumbered)


def _decode_link(router: IPv4Address, values: _SubTlvs) -> TeLink:
    if not values.get(_Sub.LINK_TYPE, 1) or not values.get(_Sub.LINK_ID, 4):
        raise LsaError("a Link TLV lacks its Link Type or its Link ID")
    identifiers = values.get(_Sub.IDENTIFIERS, 8)
    maximum = values.get(_Sub.MAX_RESERVABLE, 4) or values.get(_Sub.MAX_BANDWIDTH, 4)
    bandwidth = _rate(*struct.unpack_from("!f", maximum)) if maximum else UNLIMITED
    rates = values.get(_Sub.UNRESERVED, _RATES.size)
    unreserved = _unpack_rates(rates) if rates else at_every_priority(bandwidth)
    largest_lsp, mtu = _decode_switching(values.get(_Sub.SWITCHING, 4 + _RATES.size))
    risks = values.get(_Sub.RISKS)
    return TeLink(
        router,
        IPv4Address(values.word(_Sub.LINK_ID)),
        values.end(_Sub.LOCAL_ADDRESS, _Sub.LOCAL_IPV6, identifiers[:4]),
        values.end(_Sub.REMOTE_ADDRESS, _Sub.REMOTE_IPV6, identifiers[4:8]),
        metric=values.word(_Sub.METRIC, default=1),
        bandwidth=bandwidth,
        unreserved=tuple(min(rate, bandwidth) for rate in unreserved),  # FRR's may be more
        largest_lsp=None if values.get(_Sub.MAX_BANDWIDTH) else largest_lsp,
        colors=values.word(_Sub.COLORS),
        owner=values.get(_Sub.OWNER).decode(errors="replace") or None,
        depth=values.word(_Sub.DEPTH),
        risks=frozenset(struct.unpack_from(f"!{len(risks) // 4}I", risks)),
        mtu=mtu,
    )


def _decode_switching(value: bytes) -> tuple[ByPriority | None, int]:
    """The largest LSP and the MTU, from an Interface Switching Capability Descriptor."""
    if not value or not _PSC_1 <= value[0] <= _PSC_4:
        return None, 0
    return _unpack_rates(value[4:]), int.from_bytes(value[40:42])


def _pack_rates(rates: tuple[int, ...]) -> bytes:
    return struct.pack(f"!{len(rates)}f", *(min(rate, UNLIMITED) / 8 for rate in rates))


def _unpack_rates(data: bytes) -> ByPriority:
    return tuple(map(_rate, _RATES.unpack_from(data)))


def _rate(bytes_a_second: float) -> int:
    if not bytes_a_second >= 0:
        raise LsaError(f"{bytes_a_second} is not a bandwidth")
    bits = bytes_a_second * 8
    # A float holds seven digits. Beyond them, 100G would read as too little for an LSP of 100G.
    return UNLIMITED if bits >= UNLIMITED else round(float(f"{bits:.7g}"))


def _tlv(type_: int, value: bytes) -> bytes:
    return _TLV.pack(type_, len(value)) + value + bytes(-len(value) % 4)


def _tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset + _TLV.size <= len(data):
        type_, length = _TLV.unpack_from(data, offset)
        offset += _TLV.size
        if offset + length > len(data):
            raise LsaError(f"TLV {type_} claims {length} bytes, and {len(data) - offset} are left")
        yield type_, data[offset : offset + length]
        offset += length + -length % 4
