"""Records as JSON and as text. Both show the codecs' own fields, under their own names."""

import math
from collections.abc import Iterator
from enum import Enum, Flag
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from hlsp.config.values import format_bandwidth
from hlsp.decode.records import Record
from hlsp.ldp.wire import status
from hlsp.ldp.wire.pdu import Unreadable
from hlsp.ldp.wire.session import Notification
from hlsp.oam.wire.echo import Echo, describe_code
from hlsp.oam.wire.fec import describe_fec
from hlsp.rsvp import wire as rsvp
from hlsp.rsvp.wire.routes import GLOBAL_LABEL
from hlsp.text import printable

_TITLES = {"rsvp": "RSVP", "ldp": "LDP", "lsp-ping": "LSP ping", "mpls": "MPLS"}
_USUALLY_ZERO = {"flags", "call_id", "return_subcode", "message_id", "message_type", "latency"}


def as_json(record: Record) -> dict[str, Any]:
    place = record.place
    result = {
        "frame": place.frame,
        "protocol": record.protocol,
        "type": record.type,
        "labels": record.labels,
        "name": record.name,
        "time": place.time,
        "source": _plain(place.source),
        "destination": _plain(place.destination),
        "vlans": place.wrapping.vlans,
        "stack": _plain(place.wrapping.stack),
    }
    if record.protocol == "rsvp":
        result["objects"] = [
            {"object": item.class_name, "class": item.class_num, "c_type": item.c_type}
            | _fields(item)
            for item in record.parts
            if isinstance(item, rsvp.RsvpObject)
        ]
    elif record.parts:
        result["fields"] = _message_fields(record)
    if record.errors:
        result["error"] = describe_errors(record)
    return result


def as_text(record: Record, *, brief: bool = False) -> str:
    place = record.place
    words = [f"{place.frame:<5}", f"{_TITLES[record.protocol]} {record.name}".strip()]
    if place.source is not None:
        words.append(f"{place.source} > {place.destination}")
    if place.wrapping.vlans:
        words.append(f"vlan {','.join(map(str, place.wrapping.vlans))}")
    if stack := place.wrapping.stack:
        words.append(f"stack ({','.join(str(entry.label) for entry in stack)}) ttl {stack[0].ttl}")
    if record.labels:
        words.append(f"label {','.join(map(str, record.labels))}")
    details = [] if brief else list(_details(record))
    if record.errors:
        details.append(f"error: {describe_errors(record)}")
    return "\n       ".join(map(printable, ["  ".join(words), *details]))


def describe_errors(record: Record) -> str:
    note = " (the capture kept only the start of this frame)" if record.place.cut else ""
    return "; ".join(record.errors) + note


def _details(record: Record) -> Iterator[str]:
    if record.protocol == "rsvp":
        for item in record.parts:
            if isinstance(item, rsvp.RsvpObject):
                yield f"{f'{item.class_name}/{item.c_type}':<20} {_words(_fields(item))}"
    elif record.parts:
        fields = _message_fields(record)
        downstreams = fields.pop("downstreams", ())
        yield _words(fields)
        yield from (f"downstream {_words(downstream)}" for downstream in downstreams)


def _message_fields(record: Record) -> dict[str, Any]:
    *sender, message = record.parts
    return ({"sender": str(sender[0])} if sender else {}) | _fields(message)


def _fields(item: Struct) -> dict[str, Any]:
    """The fields, with words in place of what only a codec can read."""
    fields = asdict(item)
    match item:
        case rsvp.UnknownObject() | Unreadable():
            fields = {"body": item.body}
        case rsvp.SessionAttribute():
            fields["name"] = item.text
        case rsvp.ErrorSpec():
            fields |= {"code": int(item.code), "meaning": item.words}
        case rsvp.SenderTspec() | rsvp.Flowspec():
            fields = {"bandwidth": item.bandwidth} | fields
        case rsvp.LspAttributes() | rsvp.LspRequiredAttributes():
            fields = {"bits": sorted(item.bits)} | fields
        case rsvp.ExplicitRoute() | rsvp.RecordRoute():
            fields = {"subobjects": list(map(_subobject, item.subobjects))}
        case rsvp.ComponentLink():
            fields = {"component": item.identifier}
        case rsvp.IgpInstance():
            fields = {"igp_instance": item.instance}
        case Notification():
            fields |= {"status": int(item.status), "meaning": status.describe(item.status)}
        case Echo():
            del fields["type"], fields["time_sent"], fields["time_received"]
            fields |= {"fecs": list(map(describe_fec, item.fecs)), "pad": len(item.pad) or None}
            fields["meaning"] = describe_code(item.return_code) if item.return_code else None
    return {name: _plain(value) for name, value in fields.items()}


def _subobject(item: rsvp.Subobject) -> str:
    match item:
        case rsvp.Ipv4Hop(address, length) | rsvp.Ipv6Hop(address, length):
            text = f"{address}/{length}".removesuffix(f"/{address.max_prefixlen}")
        case rsvp.UnnumberedHop():
            text = f"{item.router_id}%{item.interface_id}"
        case rsvp.AsHop():
            text = f"AS {item.number}"
        case rsvp.LabelSubobject():
            return f"label {item.label}" + _flags(item.flags & ~GLOBAL_LABEL)
        case rsvp.AttributesSubobject():
            return f"attributes {'+'.join(map(str, sorted(item.bits)))}"
        case _:
            text = f"type {item.type} {item.body.hex()}"
    return text + _flags(getattr(item, "flags", 0)) + " loose" * item.loose


def _flags(flags: int) -> str:
    return f" flags {flags:#04x}" if flags else ""


def _plain(value: object) -> Any:
    match value:
        case Flag():
            named = [_plain_name(flag) for flag in type(value) if flag in value]
            unnamed = value.value & ~sum(flag.value for flag in type(value))
            return named + [hex(unnamed)] * bool(unnamed)
        case Enum():
            return _plain_name(value)
        case None | int() | str():
            return value
        case float() if math.isfinite(value):
            return int(value) if value.is_integer() else value
        case bytes():
            return value.hex()
        case tuple() | list():
            return list(map(_plain, value))
        case Struct() if type(value).__str__ is object.__str__:
            return _fields(value)
    return str(value)


def _plain_name(member: Enum) -> str:
    return str(member.name).lower().replace("_", "-")


def _words(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_words, value))}]"
    if not isinstance(value, dict):
        return str(value)
    words = []
    for name, item in value.items():
        if item is False or item in (None, "", []) or (item == 0 and name in _USUALLY_ZERO):
            continue
        if item is True:
            words.append(name)
        elif name == "bandwidth":
            words.append(f"{name}={format_bandwidth(item)}")
        elif name in ("name", "meaning"):
            words.append(f'{name}="{item}"')
        else:
            words.append(
                f"{name}=({_words(item)})" if isinstance(item, dict) else f"{name}={_words(item)}"
            )
    return " ".join(words)
