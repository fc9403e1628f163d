"""The label messages (RFC 5036, 3.5.7 to 3.5.11)."""

import struct
from typing import Self

from msgspec import Struct

from hlsp.ldp.wire.fec import Fec, decode_fecs, encode_fecs
from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import WORD, Message, Parameters, TlvType, encode_tlv
from hlsp.mpls.stack import MAX_LABEL
from hlsp.net import ADDRESS_BITS, Prefix

_FEC, _LABEL, _REQUEST_ID = TlvType.FEC, TlvType.GENERIC_LABEL, TlvType.LABEL_REQUEST_ID
_HEAD = 8
_LABEL_HEAD = _LABEL << 16 | WORD.size


class _Plain(Struct, frozen=True):
    """The layout of a message with one prefix and one label, which nearly every one is."""

    version: int
    length: int
    head: bytes  # the FEC TLV, up to the prefix
    size: int  # of the prefix
    unsent: int  # bits of the address beyond those bytes
    mask: int
    whole: struct.Struct


def _plain(version: int, length: int) -> _Plain:
    bits, size = ADDRESS_BITS[version], (length + 7) // 8
    tlv = encode_tlv(_FEC, encode_fecs([Prefix(version, 0, length)]))
    mask, whole = -1 << bits - length, struct.Struct(f"!HHI{_HEAD}s{size}sII")
    return _Plain(version, length, tlv[:_HEAD], size, bits - 8 * size, mask, whole)


_BY_LENGTH = {v: [_plain(v, n) for n in range(bits + 1)] for v, bits in ADDRESS_BITS.items()}
_BY_HEAD = {plain.head: plain for layouts in _BY_LENGTH.values() for plain in layouts}


class LabelMessage(Message):
    fecs: tuple[Fec, ...]
    label: int | None = None
    request_id: int | None = None

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        fecs = decode_fecs(parameters.require(_FEC))
        label = parameters.take_word(_LABEL)
        request_id = parameters.take_word(_REQUEST_ID)
        if label is None and cls is LabelMapping:
            raise LdpError(Status.MISSING_MESSAGE_PARAMETERS, "no GENERIC_LABEL TLV")
        if request_id is None and cls is LabelAbort:
            raise LdpError(Status.MISSING_MESSAGE_PARAMETERS, "no LABEL_REQUEST_ID TLV")
        if label is not None and label > MAX_LABEL:
            raise LdpError(Status.MALFORMED_TLV_VALUE, f"label {label} has over 20 bits")
        return cls(fecs, label, request_id)

    @classmethod
    def decode_plain(cls, data: bytes, start: int, end: int) -> Self | None:
        """A short cut for the whole message in that span, if it is plain."""
        plain = _BY_HEAD.get(data[start + 8 : start + 8 + _HEAD])
        if plain is None or plain.whole.size != end - start:
            return None
        _, _, message_id, _, network, label_head, label = plain.whole.unpack_from(data, start)
        if label_head != _LABEL_HEAD or label > MAX_LABEL:
            return None
        fec = Prefix(
            plain.version, int.from_bytes(network) << plain.unsent & plain.mask, plain.length
        )
        return cls((fec,), label, id=message_id)

    @classmethod
    def encode_plain(cls, message_id: int, fec: Prefix, label: int) -> bytes:
        """A short cut to the whole message."""
        plain = _BY_LENGTH[fec.version][fec.length]
        whole, network = plain.whole, (fec.network >> plain.unsent).to_bytes(plain.size)
        return whole.pack(
            cls.TYPE, whole.size - 4, message_id, plain.head, network, _LABEL_HEAD, label
        )

    def encode_parameters(self) -> bytes:
        data = encode_tlv(_FEC, encode_fecs(self.fecs))
        if self.label is not None:
            data += encode_tlv(_LABEL, WORD.pack(self.label))
        if self.request_id is not None:
            data += encode_tlv(_REQUEST_ID, WORD.pack(self.request_id))
        return data


class LabelMapping(LabelMessage):
    TYPE = 0x0400


class LabelRequest(LabelMessage):
    TYPE = 0x0401


class LabelWithdraw(LabelMessage):
    TYPE = 0x0402


class LabelRelease(LabelMessage):
    TYPE = 0x0403


class LabelAbort(LabelMessage):
    TYPE = 0x0404
