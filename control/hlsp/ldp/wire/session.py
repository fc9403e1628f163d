"""The messages that open, keep and close a session (RFC 5036, 3.5.1 to 3.5.4; RFC 5561)."""

import struct
from typing import Self

from msgspec import Struct

from hlsp.ldp.wire.fec import Fec, decode_fecs, encode_fecs
from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import U_BIT, WORD, LdpId, Message, Parameters, TlvType, encode_tlv, unpack

VERSION = 1
DEFAULT_PDU_LENGTH = 4096

CAPABILITIES = (
    TlvType.DYNAMIC_CAPABILITY,
    TlvType.TYPED_WILDCARD_CAPABILITY,
    TlvType.UNRECOGNIZED_NOTIFICATION_CAPABILITY,
)

_COMMON = struct.Struct("!HHBBH6s")
_ON_DEMAND = 0x80
_LOOP_DETECTION = 0x40
_FT_SESSION = struct.Struct("!HxxII")
_LEARN_FROM_NETWORK = 0x0001
_STATE = 0x80
_STATUS = struct.Struct("!IIH")
_FATAL = 1 << 31
_FORWARD = 1 << 30


class FaultTolerance(Struct, frozen=True):
    """The FT Session TLV as graceful restart uses it (RFC 3478, 2)."""

    reconnect_ms: int
    recovery_ms: int
    flags: int = _LEARN_FROM_NETWORK

    @property
    def graceful_restart(self) -> bool:
        return bool(self.flags & _LEARN_FROM_NETWORK)


class Initialization(Message):
    TYPE = 0x0200

    receiver: LdpId
    keepalive_time: int
    max_pdu_length: int = DEFAULT_PDU_LENGTH
    on_demand: bool = False
    loop_detection: bool = False
    path_vector_limit: int = 0
    version: int = VERSION
    fault_tolerance: FaultTolerance | None = None
    capabilities: tuple[TlvType, ...] = ()

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        common = parameters.require(TlvType.COMMON_SESSION)
        version, keepalive, flags, limit, pdu, receiver = unpack(
            _COMMON, TlvType.COMMON_SESSION, common
        )
        message = cls(
            LdpId.decode(receiver),
            keepalive,
            pdu,
            on_demand=bool(flags & _ON_DEMAND),
            loop_detection=bool(flags & _LOOP_DETECTION),
            path_vector_limit=limit,
            version=version,
            capabilities=tuple(_take_capabilities(parameters)),  # the S bit is ignored here
        )
        if (value := parameters.take(TlvType.FT_SESSION)) is not None:
            flags, reconnect, recovery = unpack(_FT_SESSION, TlvType.FT_SESSION, value)
            message.fault_tolerance = FaultTolerance(reconnect, recovery, flags)
        return message

    def encode_parameters(self) -> bytes:
        common = _COMMON.pack(
            self.version,
            self.keepalive_time,
            self.on_demand * _ON_DEMAND | self.loop_detection * _LOOP_DETECTION,
            self.path_vector_limit,
            self.max_pdu_length,
            self.receiver.encode(),
        )
        data = encode_tlv(TlvType.COMMON_SESSION, common)
        if (ft := self.fault_tolerance) is not None:
            value = _FT_SESSION.pack(ft.flags, ft.reconnect_ms, ft.recovery_ms)
            data += encode_tlv(TlvType.FT_SESSION | U_BIT, value)
        return data + b"".join(_encode_capability(kind, True) for kind in self.capabilities)


class KeepAlive(Message):
    TYPE = 0x0201


class Capability(Message):
    TYPE = 0x0202

    announced: tuple[TlvType, ...] = ()
    withdrawn: tuple[TlvType, ...] = ()

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        states = _take_capabilities(parameters)
        return cls(
            tuple(kind for kind, state in states.items() if state),
            tuple(kind for kind, state in states.items() if not state),
        )

    def encode_parameters(self) -> bytes:
        kinds = self.announced + self.withdrawn
        return b"".join(_encode_capability(kind, kind in self.announced) for kind in kinds)


class Notification(Message):
    TYPE = 0x0001

    status: int
    fatal: bool = False
    forward: bool = False
    message_id: int = 0  # of the peer's message that this is about
    message_type: int = 0
    fecs: tuple[Fec, ...] = ()
    request_id: int | None = None
    returned: bytes = b""

    @classmethod
    def of(cls, status: Status, about: Message | None = None, returned: bytes = b"") -> Self:
        message_id, message_type = (0, 0) if about is None else (about.id, about.type)
        return cls(status, status.fatal, False, message_id, message_type, returned=returned)

    @classmethod
    def decode(cls, parameters: Parameters) -> Self:
        code, message_id, message_type = unpack(
            _STATUS, TlvType.STATUS, parameters.require(TlvType.STATUS)
        )
        fecs = parameters.take(TlvType.FEC)
        return cls(
            code & ~(_FATAL | _FORWARD),
            bool(code & _FATAL),
            bool(code & _FORWARD),
            message_id,
            message_type,
            () if fecs is None else decode_fecs(fecs),
            parameters.take_word(TlvType.LABEL_REQUEST_ID),
            parameters.take(TlvType.RETURNED_TLVS) or b"",
        )

    def encode_parameters(self) -> bytes:
        code = self.status | self.fatal * _FATAL | self.forward * _FORWARD
        data = encode_tlv(TlvType.STATUS, _STATUS.pack(code, self.message_id, self.message_type))
        if self.fecs:
            data += encode_tlv(TlvType.FEC, encode_fecs(self.fecs))
        if self.request_id is not None:
            data += encode_tlv(TlvType.LABEL_REQUEST_ID, WORD.pack(self.request_id))
        if self.returned:
            data += encode_tlv(TlvType.RETURNED_TLVS | U_BIT, self.returned)
        return data


def _take_capabilities(parameters: Parameters) -> dict[TlvType, bool]:
    states = {}
    for kind in CAPABILITIES:
        if (value := parameters.take(kind)) is None:
            continue
        if not value:
            raise LdpError(Status.MALFORMED_TLV_VALUE, f"{kind.name} is empty")
        if (again := parameters.take(kind)) is not None:  # RFC 5561, 3
            returned = encode_tlv(kind | U_BIT, again)
            raise LdpError(Status.MALFORMED_TLV_VALUE, f"{kind.name} comes twice", returned)
        states[kind] = bool(value[0] & _STATE)
    return states


def _encode_capability(kind: TlvType, state: bool) -> bytes:
    return encode_tlv(kind | U_BIT, bytes([state * _STATE]))
