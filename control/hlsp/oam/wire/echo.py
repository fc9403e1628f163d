"""The echo request and reply, and what their return codes mean."""

from __future__ import annotations

import struct
from enum import IntEnum

from msgspec import Struct

from hlsp.oam.wire.downstream import (
    DETAILED_MAPPING,
    INTERFACE_AND_STACK,
    MAPPING,
    Downstream,
    Received,
)
from hlsp.oam.wire.fec import Fec, decode_fec, encode_fec
from hlsp.oam.wire.tlv import EchoError, Tlv, split_tlvs

PORT = 3503
REQUEST, REPLY = 1, 2
VALIDATE_FEC_STACK, ONLY_IF_TTL_EXPIRED = 0x01, 0x02
DROP_PAD, COPY_PAD = b"\x01", b"\x02"

_VERSION = 1
_HEADER = struct.Struct("!HHBBBBIIQQ")
_FEC_STACK, _PAD, _VENDOR, _ERRORED, _REPLY_TOS = 1, 3, 5, 9, 10
_NTP_EPOCH = 2_208_988_800  # seconds from 1900 to 1970


class ReplyMode(IntEnum):
    NONE = 1
    UDP = 2
    UDP_WITH_ROUTER_ALERT = 3


class ReturnCode(IntEnum):
    NONE = 0
    MALFORMED = 1
    NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    MISMATCH = 5
    UPSTREAM_UNKNOWN = 6
    SWITCHED = 8
    NO_MPLS_FORWARDING = 9
    WRONG_LABEL = 10
    NO_LABEL_ENTRY = 11
    WRONG_PROTOCOL = 12
    PREMATURE_END = 13
    SEE_MAPPING = 14
    FEC_CHANGE = 15


_MEANINGS: dict[int, str] = {
    ReturnCode.NONE: "no return code",
    ReturnCode.MALFORMED: "the request is malformed",
    ReturnCode.NOT_UNDERSTOOD: "a TLV was not understood",
    ReturnCode.EGRESS: "egress",
    ReturnCode.NO_MAPPING: "no mapping for the FEC",
    ReturnCode.MISMATCH: "not the interface or labels that the hop before announced",
    ReturnCode.UPSTREAM_UNKNOWN: "upstream interface unknown",
    ReturnCode.SWITCHED: "label switched",
    ReturnCode.NO_MPLS_FORWARDING: "label switched, but no MPLS forwarding beyond",
    ReturnCode.WRONG_LABEL: "the FEC's label is not the one received",
    ReturnCode.NO_LABEL_ENTRY: "no label entry",
    ReturnCode.WRONG_PROTOCOL: "the FEC's protocol does not run on the interface",
    ReturnCode.PREMATURE_END: "premature end of the label stack",
    ReturnCode.SEE_MAPPING: "see each downstream mapping",
    ReturnCode.FEC_CHANGE: "label switched with FEC change",
}


def describe_code(code: int) -> str:
    return _MEANINGS.get(code, f"return code {code}")


def ntp_time(seconds_since_1970: float) -> int:
    return int((seconds_since_1970 + _NTP_EPOCH) * 2**32) % 2**64


class Echo(Struct):
    type: int
    handle: int
    sequence: int
    flags: int = 0
    reply_mode: int = ReplyMode.UDP
    return_code: int = ReturnCode.NONE
    return_subcode: int = 0
    time_sent: int = 0
    time_received: int = 0
    fecs: tuple[Fec, ...] = ()  # top first
    downstreams: tuple[Downstream, ...] = ()
    received: Received | None = None
    pad: bytes = b""  # its first byte says whether the reply has it too
    reply_tos: int | None = None
    errored: tuple[Tlv, ...] = ()
    unknown: tuple[Tlv, ...] = ()

    @classmethod
    def decode_header(cls, data: bytes) -> Echo:
        """Enough to answer a request whose TLVs are malformed."""
        if len(data) < _HEADER.size:
            raise EchoError(f"{len(data)} bytes are too few for an echo message")
        version, flags, kind, mode, code, subcode, handle, sequence, sent, received = (
            _HEADER.unpack_from(data)
        )
        if version != _VERSION:
            raise EchoError(f"version {version} is not {_VERSION}")
        return cls(kind, handle, sequence, flags, mode, code, subcode, sent, received)

    @classmethod
    def decode(cls, data: bytes) -> Echo:
        echo = cls.decode_header(data)
        for tlv in split_tlvs(data[_HEADER.size :]):
            try:
                echo._take(tlv)
            except struct.error:
                raise EchoError(f"the contents of TLV {tlv.type} do not fit its length") from None
            except ValueError as error:
                raise EchoError(f"TLV {tlv.type} is malformed: {error}") from None
        return echo

    def _take(self, tlv: Tlv) -> None:
        if tlv.type == _FEC_STACK:
            self.fecs = tuple(map(decode_fec, split_tlvs(tlv.value)))
        elif tlv.type in (MAPPING, DETAILED_MAPPING):
            self.downstreams += (Downstream.decode(tlv),)
        elif tlv.type == INTERFACE_AND_STACK:
            self.received = Received.decode(tlv.value)
        elif tlv.type == _PAD:
            self.pad = tlv.value
        elif tlv.type == _REPLY_TOS:
            (self.reply_tos,) = struct.unpack("!B3x", tlv.value)
        elif tlv.type == _ERRORED:
            self.errored = tuple(split_tlvs(tlv.value))
        elif tlv.type != _VENDOR:
            self.unknown += (tlv,)

    def encode(self) -> bytes:
        codes = self.type, self.reply_mode, self.return_code, self.return_subcode
        numbers = self.handle, self.sequence, self.time_sent, self.time_received
        tlvs: list[Tlv | Downstream | Received] = []
        if self.fecs:
            tlvs.append(Tlv(_FEC_STACK, b"".join(map(encode_fec, self.fecs))))
        tlvs += self.downstreams
        if self.received is not None:
            tlvs.append(self.received)
        if self.reply_tos is not None:
            tlvs.append(Tlv(_REPLY_TOS, bytes((self.reply_tos, 0, 0, 0))))
        if self.errored:
            tlvs.append(Tlv(_ERRORED, b"".join(tlv.encode() for tlv in self.errored)))
        tlvs += self.unknown
        if self.pad:
            tlvs.append(Tlv(_PAD, self.pad))
        header = _HEADER.pack(_VERSION, self.flags, *codes, *numbers)
        return header + b"".join(tlv.encode() for tlv in tlvs)
