"""The Address and Address Withdraw messages (RFC 5036, 3.5.5 and 3.5.6)."""

from ipaddress import ip_address
from typing import Self

from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import (
    FAMILY_OF_VERSION,
    VERSION_OF_FAMILY,
    Message,
    Parameters,
    TlvType,
    encode_tlv,
)
from hlsp.net import ADDRESS_BITS, Address


class AddressList(Message):
    version: int
    addresses: tuple[Address, ...]

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        value = parameters.require(TlvType.ADDRESS_LIST)
        if len(value) < 2:
            raise LdpError(Status.MALFORMED_TLV_VALUE, "the address list has no family")
        family = int.from_bytes(value[:2])
        version = VERSION_OF_FAMILY.get(family)
        if version is None:
            raise LdpError(Status.UNSUPPORTED_ADDRESS_FAMILY, f"family {family}")
        size = ADDRESS_BITS[version] // 8
        if (len(value) - 2) % size:
            raise LdpError(Status.MALFORMED_TLV_VALUE, "the list ends inside an address")
        starts = range(2, len(value), size)
        return cls(version, tuple(ip_address(value[start : start + size]) for start in starts))

    def encode_parameters(self) -> bytes:
        family = FAMILY_OF_VERSION[self.version].to_bytes(2)
        return encode_tlv(TlvType.ADDRESS_LIST, family + b"".join(a.packed for a in self.addresses))


class AddressMessage(AddressList):
    TYPE = 0x0300


class AddressWithdraw(AddressList):
    TYPE = 0x0301
