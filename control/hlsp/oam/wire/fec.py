"""The elements of a Target FEC Stack (RFC 8029, 3.2), in the types that LDP and RSVP name them by.

An LDP FEC is a `Prefix` and an RSVP one is an `LspKey`. Other kinds stay as their `Tlv`.
"""

import struct
from ipaddress import IPv4Address, IPv6Address

from msgspec import Struct

from hlsp.net import Prefix
from hlsp.oam.wire.tlv import Tlv
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.wire import SenderTemplate, Session

_LDP_IPV4, _LDP_IPV6, _RSVP_IPV4, _GENERIC_IPV4, _GENERIC_IPV6, _NIL = 1, 2, 3, 14, 15, 16


class GenericFec(Struct, frozen=True):
    """A prefix, whichever protocol bound it."""

    prefix: Prefix


class NilFec(Struct, frozen=True):
    """Stands for a reserved label, or for a tunnel whose FEC is not told."""

    label: int = 0


Fec = Prefix | LspKey | GenericFec | NilFec | Tlv


def decode_fec(tlv: Tlv) -> Fec:
    """Raises ValueError or `struct.error`."""
    if tlv.type in (_LDP_IPV4, _LDP_IPV6, _GENERIC_IPV4, _GENERIC_IPV6):
        family = IPv4Address if tlv.type in (_LDP_IPV4, _GENERIC_IPV4) else IPv6Address
        address, length = family(tlv.value[:-1]), tlv.value[-1]
        if length > address.max_prefixlen:
            raise ValueError(f"{address}/{length} is not a prefix")
        prefix = Prefix.of(address, length)
        return prefix if tlv.type in (_LDP_IPV4, _LDP_IPV6) else GenericFec(prefix)
    if tlv.type == _RSVP_IPV4:
        return LspKey(Session.unpack(7, tlv.value[:12]), SenderTemplate.unpack(7, tlv.value[12:]))
    if tlv.type == _NIL:
        return NilFec(struct.unpack("!I", tlv.value)[0] >> 12)
    return tlv


def encode_fec(fec: Fec) -> bytes:
    match fec:
        case Prefix():
            return _prefix(_LDP_IPV4 if fec.version == 4 else _LDP_IPV6, fec)
        case GenericFec(prefix):
            return _prefix(_GENERIC_IPV4 if prefix.version == 4 else _GENERIC_IPV6, prefix)
        case LspKey():
            return Tlv(_RSVP_IPV4, fec.session.pack() + fec.sender.pack()).encode()
        case NilFec(label):
            return Tlv(_NIL, (label << 12).to_bytes(4)).encode()
    return fec.encode()


def describe_fec(fec: Fec) -> str:
    match fec:
        case Prefix():
            return f"LDP {fec}"
        case GenericFec(prefix):
            return f"prefix {prefix}"
        case LspKey():
            return f"RSVP {fec}"
        case NilFec():
            return "nil FEC"
    return f"FEC type {fec.type}"


def _prefix(kind: int, prefix: Prefix) -> bytes:
    return Tlv(kind, prefix.address.packed + bytes((prefix.length,))).encode()
