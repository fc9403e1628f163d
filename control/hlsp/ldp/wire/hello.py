"""The Hello message (RFC 5036, 3.5.2), with the GTSM flag and the Dual-Stack capability."""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import Self

from hlsp.ldp.wire.tlv import U_BIT, WORD, Message, Parameters, TlvType, encode_tlv, unpack

INFINITE_HOLD = 0xFFFF

_COMMON = struct.Struct("!HH")
_IPV6 = struct.Struct("16s")
_TARGETED = 0x8000
_REQUEST = 0x4000
_GTSM = 0x2000  # RFC 6720


class Hello(Message):
    TYPE = 0x0100

    hold_time: int
    targeted: bool = False
    request: bool = False  # asks for targeted Hellos in return
    gtsm: bool = False
    transport_v4: IPv4Address | None = None
    transport_v6: IPv6Address | None = None
    sequence: int | None = None  # of the sender's configuration
    dual_stack: int | None = None  # the IP version that the sender prefers (RFC 7552, 6.1.1)

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        hold, flags = unpack(
            _COMMON, TlvType.COMMON_HELLO, parameters.require(TlvType.COMMON_HELLO)
        )
        hello = cls(hold, bool(flags & _TARGETED), bool(flags & _REQUEST), bool(flags & _GTSM))
        if (v4 := parameters.take_word(TlvType.IPV4_TRANSPORT_ADDRESS)) is not None:
            hello.transport_v4 = IPv4Address(v4)
        if (v6 := parameters.take(TlvType.IPV6_TRANSPORT_ADDRESS)) is not None:
            hello.transport_v6 = IPv6Address(*unpack(_IPV6, TlvType.IPV6_TRANSPORT_ADDRESS, v6))
        hello.sequence = parameters.take_word(TlvType.CONFIGURATION_SEQUENCE)
        if (preference := parameters.take_word(TlvType.DUAL_STACK)) is not None:
            # Some Cisco releases put the preference in the low bits.
            hello.dual_stack = preference >> 28 or preference & 0xF
        return hello

    def encode_parameters(self) -> bytes:
        flags = self.targeted * _TARGETED | self.request * _REQUEST | self.gtsm * _GTSM
        data = encode_tlv(TlvType.COMMON_HELLO, _COMMON.pack(self.hold_time, flags))
        if self.transport_v4 is not None:
            data += encode_tlv(TlvType.IPV4_TRANSPORT_ADDRESS, self.transport_v4.packed)
        if self.transport_v6 is not None:
            data += encode_tlv(TlvType.IPV6_TRANSPORT_ADDRESS, self.transport_v6.packed)
        if self.sequence is not None:
            data += encode_tlv(TlvType.CONFIGURATION_SEQUENCE, WORD.pack(self.sequence))
        if self.dual_stack is not None:
            data += encode_tlv(TlvType.DUAL_STACK | U_BIT, WORD.pack(self.dual_stack << 28))
        return data
