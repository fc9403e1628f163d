"""Each reader of bytes from the network, as a function that returns unless it finds a fault.

Hypothesis drives these with the tests, and atheris does under scripts/fuzz.
"""

from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address
from typing import NamedTuple

from hlsp.config.keys import IntegrityConfig
from hlsp.rsvp import wire as rsvp
from hlsp.rsvp.integrity import Authenticator
from hlsp.te import lsa
from hlsp.te.database import TeLink
from tests.rsvp.wire import samples as rsvp_samples

A, B = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")
KEYS = IntegrityConfig(key=[{"id": 1, "algorithm": "hmac-md5", "secret": "s"}], challenge=True)


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]


def framed_rsvp(data):
    """Mend the length and drop the checksum, which a mutation would hardly ever get right."""
    data = data[: len(data) & 0xFFFC]
    return data[:2] + bytes(2) + data[4:6] + len(data).to_bytes(2) + data[8:]


def read_rsvp(data):
    with suppress(rsvp.DecodeError):
        rsvp.decode(data)
    data = framed_rsvp(data)
    with suppress(rsvp.DecodeError):
        Authenticator(KEYS).verify(data, A, "e0")
    try:
        message = rsvp.decode(data)
    except rsvp.DecodeError:
        return
    again = rsvp.decode(message.encode())
    assert again == message
    assert hash(again) == hash(message)
    message.rejection(), message.forwarded(), message.flow_descriptors()
    for item in message.objects:
        for name in ("text", "words"):
            assert getattr(item, name, "").isprintable()
        for name in ("bandwidth", "bits", "igp_instance", "components"):
            getattr(item, name, None)
    for adspec in message.all(rsvp.Adspec):
        adspec.composed(1500, 10**9).encode()


def rsvp_seeds():
    objects = [rsvp.Message(1, (item,)) for item, _ in rsvp_samples.VECTORS]
    messages = [message.encode() for message in rsvp_samples.MESSAGES + objects]
    return [*messages, Authenticator(KEYS, lambda: 0).sign(messages[0], B, "e0")]


def read_lsa(data):
    with suppress(lsa.LsaError):
        lsa.Lsa.decode(data)
    with suppress(lsa.LsaError):
        whole = lsa.Lsa.decode(data[:18] + (len(data) & 0xFFFF).to_bytes(2) + data[20:])
        if link := lsa.decode_content(whole).link:
            hash(link)


def lsa_seeds():
    links = [
        TeLink(A, B, 12, 21, owner="blue", depth=2, risks=frozenset({7})),
        TeLink(A, B, rsvp_samples.HOP, rsvp_samples.V6),
    ]
    bodies = [lsa.encode_router(A), *map(lsa.encode_link, links)]
    return [lsa.Lsa(lsa.LsaId(A, kind, 1), body).encode() for kind in (1, 200) for body in bodies]


TARGETS = {
    "rsvp": Target(read_rsvp, rsvp_seeds),
    "lsa": Target(read_lsa, lsa_seeds),
}
