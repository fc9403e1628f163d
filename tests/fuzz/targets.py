"""Each reader of bytes from the network, as a function that returns unless it finds a fault.

Hypothesis drives these with the tests, and atheris does under scripts/fuzz.
"""

import json
import struct
from collections.abc import Callable
from contextlib import suppress
from io import BytesIO
from ipaddress import IPv4Address
from typing import NamedTuple

from hlsp.config.keys import IntegrityConfig
from hlsp.decode import render
from hlsp.decode.dissector import Dissector
from hlsp.decode.files import CaptureError, read_frames
from hlsp.ipv4 import Datagram, DatagramError, Reassembler
from hlsp.ldp.wire import addresses, fec, hello, labels, pdu, session
from hlsp.ldp.wire.status import LdpError
from hlsp.ldp.wire.tlv import LdpId, TlvType
from hlsp.mpls import stack
from hlsp.net import Prefix
from hlsp.oam.responder import Arrival, respond
from hlsp.oam.trace import Trace
from hlsp.oam.wire.downstream import Downstream
from hlsp.oam.wire.echo import PORT, Echo
from hlsp.oam.wire.tlv import EchoError
from hlsp.rsvp import wire as rsvp
from hlsp.rsvp.integrity import Authenticator
from hlsp.te import lsa
from hlsp.te.database import TeLink
from hlsp.udp import UdpPacket, decode_ip
from tests.decode import writing
from tests.ldp import fuzzing as ldp_fuzzing
from tests.oam import routers
from tests.oam.samples import ECHOES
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


def read_ldp(data):
    with suppress(LdpError):
        pdu.decode_pdu(data)
    try:
        decoded = pdu.decode_pdu(data[:2] + (len(data[4:]) & 0xFFFF).to_bytes(2) + data[4:])
    except LdpError:
        return
    again = pdu.decode_pdu(pdu.encode_pdu(decoded.sender, *decoded.messages))
    assert [message.type for message in again.messages] == [m.type for m in decoded.messages]
    for message in decoded.messages:
        assert all(str(element).isprintable() for element in getattr(message, "fecs", ()))


FECS = Prefix.of(A), Prefix.of(rsvp_samples.V6, 48)
CAPABILITIES = (TlvType.TYPED_WILDCARD_CAPABILITY,)
LDP_MESSAGES = [
    hello.Hello(15, transport_v4=A, transport_v6=rsvp_samples.V6, sequence=1, dual_stack=4),
    session.Initialization(
        LdpId(B), 30, fault_tolerance=session.FaultTolerance(1, 2), capabilities=CAPABILITIES
    ),
    session.KeepAlive(),
    session.Capability(CAPABILITIES),
    addresses.AddressMessage(4, (A, B)),
    labels.LabelMapping(FECS, 100, 1),
    labels.LabelRequest(FECS[:1]),
    labels.LabelAbort(FECS[:1], request_id=1),
    labels.LabelWithdraw((fec.Wildcard(),)),
    labels.LabelRelease((fec.Wildcard(6),), 100),
    addresses.AddressWithdraw(6, (rsvp_samples.V6,)),
    session.Notification(0x2F, fecs=(fec.Wildcard(4),)),
]


def ldp_seeds():
    return [pdu.encode_pdu(LdpId(A), *some) for some in (*zip(LDP_MESSAGES), LDP_MESSAGES)]


ECHO_NETWORK = routers.Network()


def read_echo(data):
    """A labelled packet, both as a request to each router and as a reply to a trace."""
    try:
        entries, packet = stack.decode(data)
    except ValueError:
        return
    with suppress(DatagramError, EchoError):
        packet = UdpPacket.of(decode_ip(packet, verify=False))
        answer_and_follow(Arrival("lan", tuple(entries), packet))


def answer_and_follow(arrival):
    for lsr in ECHO_NETWORK.values():
        if reply := respond(lsr, arrival, 0):
            assert Echo.decode(reply.encode()).return_code == reply.return_code
    echo = Echo.decode(arrival.packet.payload)
    assert Echo.decode(echo.encode()) == echo
    trace = Trace(routers.INNER, Downstream(A))
    for _ in range(3):
        trace.record(echo)
        trace.request().encode()


def echo_packets():
    ends = (A, B), (rsvp_samples.V6, rsvp_samples.V6)
    return [
        UdpPacket(*ends[n % 2], PORT, PORT, echo.encode(), router_alert=True).encode()
        for n, echo in enumerate(ECHOES)
    ]


def echo_seeds():
    stacks = [stack.encode(stack.entries(labels, ttl=1)) for labels in ([20], [41, 40], [50])]
    return [labels + packet for labels in stacks for packet in echo_packets()]


NEXT_PACKET = b"|next|"


def read_ip(data):
    """Packets of either family, which may be fragments of one another."""
    reassembler = Reassembler(max_datagrams=2)
    for second, packet in enumerate(data.split(NEXT_PACKET)):
        with suppress(DatagramError):
            decode_ip(packet)
        with suppress(DatagramError):
            ip = decode_ip(packet, verify=False)
            if isinstance(ip, Datagram):
                assert decode_ip(ip.encode()) == ip
                ip = reassembler.add(ip, second)
            if ip is not None:
                segment = UdpPacket.of(ip)
                assert UdpPacket.of(decode_ip(segment.encode())) == segment


def ip_seeds():
    pieces = decode_ip(UdpPacket(A, B, 1, 2, bytes(99), router_alert=True).encode()).fragments(64)
    return [*echo_packets(), NEXT_PACKET.join(pieces), NEXT_PACKET.join(reversed(pieces))]


def read_capture(data):
    with suppress(CaptureError):
        for record in Dissector().records(read_frames(BytesIO(data))):
            assert render.as_text(record).replace("\n", "").isprintable()
            json.dumps(render.as_json(record), allow_nan=False)


def capture_seeds():
    def segment(sequence, data):
        header = struct.pack("!HHIIBB6x", 646, 646, sequence, 0, 0x50, 0x10)
        return Datagram(A, B, 6, header + data).encode()

    stream = ldp_seeds()[-1]
    groups = [
        *([writing.rsvp_packet(message)] for message in rsvp_seeds()),
        *([packet] for packet in echo_packets()),
        Datagram(A, B, 46, rsvp_samples.RESV.encode()).fragments(100),
        [segment(0, stream[:50]), segment(99, stream[99:]), segment(50, stream[50:99])],
        [UdpPacket(A, B, 646, 646, ldp_seeds()[0]).encode()],
        [UdpPacket(A, B, 1, 6635, echo_seeds()[0]).encode()],
    ]
    tagged = bytes(12) + bytes.fromhex("8100 0005 8847") + echo_seeds()[0]
    return [
        *map(writing.pcap, groups),
        writing.pcapng([tagged], writing.ETHERNET),
        writing.pcapng([b"\xff\x03\x02\x81" + echo_seeds()[0]], 9, ">"),
    ]


TARGETS = {
    "rsvp": Target(read_rsvp, rsvp_seeds),
    "ldp": Target(read_ldp, ldp_seeds),
    "ldp-speaker": Target(ldp_fuzzing.run, ldp_fuzzing.seeds),
    "lsp-ping": Target(read_echo, echo_seeds),
    "capture": Target(read_capture, capture_seeds),
    "lsa": Target(read_lsa, lsa_seeds),
    "ip": Target(read_ip, ip_seeds),
}
