import struct
from io import BytesIO

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hlsp.decode.dissector import Dissector
from hlsp.decode.files import read_frames
from hlsp.ipv4 import Datagram
from hlsp.ldp.wire.fec import OtherFec, decode_fecs, encode_fecs
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.labels import (
    LabelMapping,
)
from hlsp.ldp.wire.pdu import decode_pdu, encode_message, encode_pdu, pack_pdus, pdu_size
from hlsp.ldp.wire.session import (
    KeepAlive,
)
from hlsp.ldp.wire.status import LdpError, Status
from hlsp.ldp.wire.tlv import U_BIT, LdpId, Tlv, TlvType
from hlsp.net import Prefix
from tests.decode.writing import pcap, tshark
from tests.ldp.wire.vectors import NET, VECTORS, A, B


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
