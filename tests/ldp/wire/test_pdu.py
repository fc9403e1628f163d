"""The vectors are worked out from the RFCs' diagrams."""

import struct
from io import BytesIO
from ipaddress import IPv4Address, IPv6Address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hlsp.decode.dissector import Dissector
from hlsp.decode.files import read_frames
from hlsp.ipv4 import Datagram
from hlsp.ldp.wire.addresses import AddressMessage, AddressWithdraw
from hlsp.ldp.wire.fec import OtherFec, Wildcard, decode_fecs, encode_fecs
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.labels import (
    LabelAbort,
    LabelMapping,
    LabelRelease,
    LabelRequest,
    LabelWithdraw,
)
from hlsp.ldp.wire.pdu import decode_pdu, encode_message, encode_pdu, pack_pdus, pdu_size
from hlsp.ldp.wire.session import (
    Capability,
    FaultTolerance,
    Initialization,
    KeepAlive,
    Notification,
)
from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import F_BIT, U_BIT, LdpId, Tlv, TlvType
from hlsp.net import Prefix
from tests.decode.writing import pcap, tshark

A, B, V6 = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2"), IPv6Address("2001:db8::1")
NET = (Prefix.parse("203.0.113.0/24"),)
NET_TLV = "0100 0007 02 0001 18 cb0071"

VECTORS = [
    (
        Hello(15, gtsm=True, transport_v4=A, sequence=9),
        "0100",
        "0400 0004 000f 2000  0401 0004 c0000201  0402 0004 00000009",
    ),
    (
        Hello(45, targeted=True, request=True, transport_v6=V6, dual_stack=6),
        "0100",
        "0400 0004 002d c000  0403 0010 20010db8000000000000000000000001  8701 0004 60000000",
    ),
    (
        Initialization(
            LdpId(B),
            60,
            fault_tolerance=FaultTolerance(60_000, 1000),
            capabilities=(TlvType.DYNAMIC_CAPABILITY,),
        ),
        "0200",
        "0500 000e 0001 003c 00 00 1000 c0000202 0000"
        "8503 000c 0001 0000 0000ea60 000003e8  8506 0001 80",
    ),
    (KeepAlive(), "0201", ""),
    (
        Capability(
            (TlvType.TYPED_WILDCARD_CAPABILITY,), (TlvType.UNRECOGNIZED_NOTIFICATION_CAPABILITY,)
        ),
        "0202",
        "850b 0001 80  8603 0001 00",
    ),
    (AddressMessage(4, (A, B)), "0300", "0101 000a 0001 c0000201 c0000202"),
    (AddressWithdraw(6, (V6,)), "0301", "0101 0012 0002 20010db8000000000000000000000001"),
    (LabelMapping(NET, 1000), "0400", f"{NET_TLV} 0200 0004 000003e8"),
    (
        LabelMapping((Prefix.parse("2001:db8:8000::/33"),), 2, request_id=7),
        "0400",
        "0100 0009 02 0002 21 20010db880  0200 0004 00000002  0600 0004 00000007",
    ),
    (
        LabelMapping(NET, 3, extra=(Tlv(0x0AAA, b"\x01", U_BIT | F_BIT),)),
        "0400",
        f"{NET_TLV} 0200 0004 00000003  caaa 0001 01",
    ),
    (LabelRequest((Wildcard(6),)), "0401", "0100 0005 05 02 02 0002"),
    (LabelWithdraw((Wildcard(),), 16), "0402", "0100 0001 01  0200 0004 00000010"),
    (
        LabelRelease((Prefix.parse("0.0.0.0/0"),), 16),
        "0403",
        "0100 0004 02000100 0200 0004 00000010",
    ),
    (LabelAbort(NET, request_id=7), "0404", f"{NET_TLV} 0600 0004 00000007"),
    (Notification.of(Status.SHUTDOWN), "0001", "0300 000a 8000000a 00000000 0000"),
    (
        Notification.of(Status.NO_ROUTE, LabelRequest(NET, id=7)),
        "0001",
        "0300 000a 0000000d 00000007 0401",
    ),
    (
        Notification(Status.END_OF_LIB, fecs=(Wildcard(4),)),
        "0001",
        "0300 000a 0000002f 00000000 0000  0100 0005 05 02 02 0001",
    ),
]


@pytest.mark.parametrize(("message", "code", "parameters"), VECTORS)
def test_a_message_and_its_bytes_agree_both_ways(message, code, parameters):
    body = bytes.fromhex(parameters)
    data = bytes.fromhex(f"0001 {14 + len(body):04x} c0000201 0000 {code} {4 + len(body):04x}")
    data += bytes(4) + body
    assert encode_pdu(LdpId(A), message) == data
    decoded = decode_pdu(data)
    assert (decoded.sender, decoded.messages) == (LdpId(A), [message])


@pytest.mark.needs("tshark")
def test_tshark_reads_every_kind_of_message():
    """Except that tshark 4.0 wants 8 bytes of a typed wildcard, which has 5."""
    pdus = (encode_pdu(LdpId(A), message, KeepAlive()) for message, _, _ in VECTORS)
    packets = [
        Datagram(A, B, 6, struct.pack("!HHIIBBH4x", 1024 + n, 646, 1, 0, 0x50, 8, 9999) + data)
        for n, data in enumerate(pdus)
    ]
    rows = tshark(pcap([each.encode() for each in packets]), "ldp.msg.type", "_ws.expert.message")
    for (message, code, parameters), (types, remarks) in zip(VECTORS, rows, strict=True):
        assert types == [f"0x{code}", "0x0201"]
        if "0100 0005 05" in parameters:
            assert remarks in ([], ["Error in FEC Element 1"])
        elif not isinstance(message, Hello) or not remarks[0].startswith("GTSM is "):
            assert remarks == []


def test_every_message_of_other_routers_decodes(captures):
    paths = sorted(captures.glob("ldp/*.pcap"))
    assert paths
    for path in paths:
        records = Dissector().records(read_frames(BytesIO(path.read_bytes())))
        found = [record for record in records if record.protocol == "ldp"]
        assert found, path
        assert [record.errors for record in found if record.errors or not record.type] == []


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.ip_addresses(), st.integers(0, 128)), min_size=1, max_size=5))
def test_prefixes_of_any_length_survive(pairs):
    fecs = tuple(Prefix.of(address, min(n, address.max_prefixlen)) for address, n in pairs)
    assert decode_fecs(encode_fecs(fecs)) == fecs


@settings(derandomize=True, deadline=None)
@given(st.ip_addresses(), st.integers(0, 128), st.integers(0, 0xFFFFF))
def test_the_short_cuts_for_plain_messages_agree_with_the_long_way(address, length, label):
    fec = Prefix.of(address, min(length, address.max_prefixlen))
    message = LabelMapping((fec,), label, id=7)
    data = encode_message(message)
    assert LabelMapping.encode_plain(7, fec, label) == data
    assert LabelMapping.decode_plain(data, 0, len(data)) == message
    untidy = data[:16] + address.packed[: len(data) - 24] + data[-8:]
    assert LabelMapping.decode_plain(untidy, 0, len(data)) == message


def test_bits_beyond_a_prefixs_length_are_dropped():
    assert decode_fecs(bytes.fromhex("02 0001 19 cb0071ff")) == (Prefix.parse("203.0.113.128/25"),)


def test_a_fec_of_another_type_keeps_its_bytes():
    data = bytes.fromhex("80 8005 04 00000000 00000064")
    assert decode_fecs(data) == (OtherFec(0x80, data[1:]),)
    assert encode_fecs(decode_fecs(data)) == data


@pytest.mark.parametrize(
    "data", ["", "02 0001", "02 0001 18 cb00", "02 0001 21 0000000000", "01 01", "05 02 02 00"]
)
def test_a_malformed_fec_is_fatal(data):
    with pytest.raises(LdpError) as caught:
        decode_fecs(bytes.fromhex(data))
    assert caught.value.status is Status.MALFORMED_TLV_VALUE


def test_the_dual_stack_preference_is_read_from_the_low_bits_too():
    hello = Hello(15, extra=(Tlv(TlvType.DUAL_STACK, bytes([0, 0, 0, 4]), U_BIT),))
    assert decode_pdu(encode_pdu(LdpId(A), hello)).messages[0].dual_stack == 4


def test_messages_fill_as_few_pdus_as_hold_them():
    messages = [LabelMapping(NET, label) for label in range(16, 116)]
    pdus = list(pack_pdus(LdpId(A), map(encode_message, messages), 280))
    assert [pdu_size(pdu) for pdu in pdus] == [280] * 10
    assert [message for pdu in pdus for message in decode_pdu(pdu).messages] == messages
    assert pdu_size(pdus[0][:-1]) is None
