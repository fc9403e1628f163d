"""PDUs and the framing of messages in them (RFC 5036, 3.1 and 3.5).

Decoding raises `LdpError` for what ends a session, and nothing else. A message that is wrong
without being fatal comes out as `Unreadable`, so that the rest of its PDU is still read.
"""

import struct
from collections.abc import Iterable, Iterator

from msgspec import Struct

from hlsp.ldp.wire.addresses import AddressMessage, AddressWithdraw
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.labels import (
    LabelAbort,
    LabelMapping,
    LabelRelease,
    LabelRequest,
    LabelWithdraw,
)
from hlsp.ldp.wire.session import (
    DEFAULT_PDU_LENGTH,
    VERSION,
    Capability,
    Initialization,
    KeepAlive,
    Notification,
)
from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import HEADER, U_BIT, LdpId, Message, Parameters

PORT = 646
PDU_HEADER_SIZE = 10

_ID_SIZE = 6
_MESSAGE_HEADER = struct.Struct("!HHI")
_MESSAGES: dict[int, type[Message]] = {
    kind.TYPE: kind
    for kind in (
        Notification,
        Hello,
        Initialization,
        KeepAlive,
        Capability,
        AddressMessage,
        AddressWithdraw,
        LabelMapping,
        LabelRequest,
        LabelWithdraw,
        LabelRelease,
        LabelAbort,
    )
}
_PLAIN_DECODERS = {
    kind.TYPE: kind.decode_plain for kind in (LabelMapping, LabelWithdraw, LabelRelease)
}


class Unreadable(Message):
    """A message of an unknown type, or one that lacks something. It keeps its bytes."""

    code: int  # the type, with its U bit
    body: bytes
    status: Status = Status.UNKNOWN_MESSAGE_TYPE
    reason: str = "unknown message type"

    @property
    def type(self) -> int:
        return self.code & ~U_BIT

    @property
    def silent(self) -> bool:
        return self.status is Status.UNKNOWN_MESSAGE_TYPE and bool(self.code & U_BIT)

    def encode_parameters(self) -> bytes:
        return self.body


class Pdu(Struct):
    sender: LdpId
    messages: list[Message]


def pdu_size(data: bytes | bytearray, max_length: int = 0xFFFF) -> int | None:
    """The size of the PDU that `data` starts with, or None until all of it is there."""
    if len(data) < HEADER.size:
        return None
    version, length = HEADER.unpack_from(data)
    if version != VERSION:
        raise LdpError(Status.BAD_PROTOCOL_VERSION, f"version {version}")
    if not _ID_SIZE + _MESSAGE_HEADER.size <= length <= max_length:
        raise LdpError(Status.BAD_PDU_LENGTH, f"{length} bytes")
    size: int = HEADER.size + length
    return size if size <= len(data) else None


def decode_pdu(data: bytes) -> Pdu:
    """Decode the PDU that `data` starts with."""
    size = pdu_size(data)
    if size is None:
        raise LdpError(Status.BAD_PDU_LENGTH, f"the PDU is cut short at {len(data)} bytes")
    messages = []
    end = PDU_HEADER_SIZE
    while end < size:
        start = end + _MESSAGE_HEADER.size
        if start > size:
            raise LdpError(Status.BAD_MESSAGE_LENGTH, "the PDU ends inside a message's header")
        code, length, message_id = _MESSAGE_HEADER.unpack_from(data, end)
        end += HEADER.size + length
        if not start <= end <= size:
            raise LdpError(Status.BAD_MESSAGE_LENGTH, f"message {code:#06x} has length {length}")
        plain = _PLAIN_DECODERS.get(code)
        message: Message | None = plain(data, start - _MESSAGE_HEADER.size, end) if plain else None
        if message is None:
            message = _decode_message(code, data[start:end])
            message.id = message_id
        messages.append(message)
    return Pdu(LdpId.decode(data[HEADER.size : PDU_HEADER_SIZE]), messages)


def encode_message(message: Message) -> bytes:
    body = message.encode_parameters()
    for tlv in message.extra:
        body += tlv.encode()
    code = message.code if isinstance(message, Unreadable) else message.TYPE
    return _MESSAGE_HEADER.pack(code, len(body) + 4, message.id) + body


def encode_pdu(sender: LdpId, *messages: Message) -> bytes:
    return _frame(sender.encode(), b"".join(map(encode_message, messages)))


def pack_pdus(
    sender: LdpId, messages: Iterable[bytes], max_length: int = DEFAULT_PDU_LENGTH
) -> Iterator[bytes]:
    """Fill as few PDUs as hold the encoded messages.

    Peers differ on whether `max_length` counts the first four bytes, so here it does.
    """
    identifier, room = sender.encode(), max_length - PDU_HEADER_SIZE
    body = bytearray()
    for message in messages:
        if body and len(body) + len(message) > room:
            yield _frame(identifier, body)
            body.clear()
        body += message
    if body:
        yield _frame(identifier, body)


def _frame(identifier: bytes, body: bytes | bytearray) -> bytes:
    return HEADER.pack(VERSION, _ID_SIZE + len(body)) + identifier + body


def _decode_message(code: int, body: bytes) -> Message:
    kind = _MESSAGES.get(code & ~U_BIT)
    if kind is None:
        return Unreadable(code, body)
    parameters = Parameters(body)
    try:
        message = kind.decode(parameters)
    except LdpError as error:
        if error.status.fatal:
            raise
        return Unreadable(code, body, error.status, str(error))
    message.extra = parameters.rest()
    return message
