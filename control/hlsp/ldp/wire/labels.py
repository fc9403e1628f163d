"""The label messages (RFC 5036, 3.5.7 to 3.5.11)."""

from typing import Self

from hlsp.ldp.wire.fec import Fec, decode_fecs, encode_fecs
from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import WORD, Message, Parameters, TlvType, encode_tlv
from hlsp.mpls.stack import MAX_LABEL

_FEC, _LABEL, _REQUEST_ID = TlvType.FEC, TlvType.GENERIC_LABEL, TlvType.LABEL_REQUEST_ID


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
