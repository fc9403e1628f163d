"""One record for each message. Unlike a router, a record keeps what it can of a faulty one."""

from collections.abc import Iterable, Iterator

from msgspec import Struct, field

from hlsp.decode.links import Wrapping
from hlsp.ldp.wire.labels import LabelMessage
from hlsp.ldp.wire.pdu import Pdu, Unreadable
from hlsp.net import Address
from hlsp.oam.wire.echo import REPLY, REQUEST, Echo
from hlsp.oam.wire.tlv import EchoError
from hlsp.rsvp.wire import DecodeError, Label, MessageType, UnknownObject
from hlsp.rsvp.wire import message as rsvp
from hlsp.rsvp.wire.base import decode_object

_ECHO_NAMES = {REQUEST: "Request", REPLY: "Reply"}
_LDP_NAMES = {"AddressMessage": "Address"}


class Place(Struct, frozen=True):
    frame: int
    time: float
    cut: bool
    wrapping: Wrapping
    source: Address | None = None
    destination: Address | None = None


class Record(Struct):
    place: Place
    protocol: str
    type: int | None = None  # None for a labelled frame, and for bytes that are no message
    name: str = ""
    labels: list[int] = field(default_factory=list)
    parts: list[Struct] = field(default_factory=list)  # the decoded objects
    errors: list[str] = field(default_factory=list)


def rsvp_records(place: Place, data: bytes) -> Iterator[Record]:
    record = Record(place, "rsvp")
    if len(data) >= 2:
        record.type, record.name = data[1], rsvp.type_name(data[1])
    bundled: list[bytes] = []
    try:
        data = rsvp.trimmed(data)
        _read_objects(record, data)
        if record.type == MessageType.BUNDLE:
            bundled.extend(rsvp.split_bundle(data))
        rsvp.verify_checksum(data)
    except DecodeError as error:
        record.errors.append(str(error))
    yield record
    for message in bundled:
        yield from rsvp_records(place, message)


def _read_objects(record: Record, data: bytes) -> None:
    for raw in rsvp.split_objects(data):
        try:
            item = decode_object(raw)
        except DecodeError as error:
            item = UnknownObject(raw[2], raw[3], raw[4:])
            record.errors.append(str(error))
        record.parts.append(item)
        if isinstance(item, Label):
            record.labels.append(item.label)


def ldp_records(pdus: Iterable[tuple[Place, Pdu | str]]) -> Iterator[Record]:
    for place, pdu in pdus:
        if isinstance(pdu, str):
            yield Record(place, "ldp", errors=[pdu])
            continue
        for message in pdu.messages:
            name = type(message).__name__
            record = Record(place, "ldp", message.type, _LDP_NAMES.get(name, name))
            record.parts = [pdu.sender, message]
            if isinstance(message, Unreadable):
                record.name = f"message type {message.type:#06x}"
                record.errors += [] if message.silent else [message.reason]
            elif isinstance(message, LabelMessage) and message.label is not None:
                record.labels.append(message.label)
            yield record


def echo_records(place: Place, data: bytes) -> Iterator[Record]:
    record = Record(place, "lsp-ping")
    try:
        echo = Echo.decode_header(data)
        record.type, record.name = echo.type, _ECHO_NAMES.get(echo.type, f"type {echo.type}")
        record.parts = [echo]
        record.parts = [Echo.decode(data)]
    except EchoError as error:
        record.errors.append(str(error))
    yield record
