import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hlsp.rsvp import wire as w
from hlsp.rsvp.wire.base import decode_object
from tests.rsvp.wire.samples import LINK, VECTORS, A


@pytest.mark.parametrize(("item", "text"), VECTORS, ids=lambda x: getattr(x, "class_name", ""))
def test_an_object_has_the_bytes_of_its_diagram(item, text):
    data = bytes.fromhex(text)
    assert item.encode() == data
    assert decode_object(data) == item
    assert hash(decode_object(data)) == hash(item)


def bucket(rate):
    return "0024 0c 02 00000007 01000006 7f000005" + struct.pack("!fffII", rate, 1, 1, 0, 0).hex()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0008 01 07 c0000201", "SESSION .* length of 8 bytes"),
        ("000c 14 01 01 00 c6336401 2000", "subobject 1 claims 0 bytes"),
        ("000c 14 01 01 08 c6336401 2100", "198.51.100.1/33 is not a prefix"),
        ("000c cf 07 07 07 00 09 55313600", "the name claims 9 bytes"),
        ("0008 cf 07 08 07 00 00", "priority 8"),
        ("0010 c1 02 c6336401 00000000 0001 0000", "TLV 1 claims 0 bytes"),
        ("0008 c1 03 c6336401", "LSP_TUNNEL_INTERFACE_ID"),
        ("000c 0d 02 00000001 01000000", "general parameter 4 is missing"),
        (bucket(math.nan), "no token bucket"),
        (bucket(math.inf), "no token bucket"),
        (bucket(-1), "no token bucket"),
    ],
)
def test_a_malformed_object_is_refused_with_its_cause(text, cause):
    with pytest.raises(w.DecodeError, match=cause):
        decode_object(bytes.fromhex(text))


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 999_999), st.integers(0, 7))
def test_a_bandwidth_of_six_digits_survives_single_precision(digits, exponent):
    bandwidth = digits * 10**exponent
    assert decode_object(w.Flowspec(w.TokenBucket.of(bandwidth)).encode()).bandwidth == bandwidth


def test_an_adspec_keeps_the_least_of_each_hop_and_other_services_fragments():
    guaranteed = bytes.fromhex("02000002 85000001 00000009")
    adspec = (
        w.Adspec(fragments=guaranteed).composed(9000, 10**8).composed(1500).composed(4000, 10**9)
    )
    assert decode_object(adspec.encode()) == w.Adspec(3, 10**8 / 8, 0, 1500, 0, guaranteed)


def test_a_name_from_the_network_stays_text():
    assert w.SessionAttribute(b"a\x1b[2J\n\xff\0\0").text == r"a\x1b[2J\n\xff"


def test_a_link_without_the_tlv_is_for_the_igp_instance_that_it_crosses():
    assert w.LspTunnelInterfaceId(LINK).igp_instance == w.SAME_IGP_INSTANCE
    link = w.LspTunnelInterfaceId(LINK, w.Actions.BUNDLE, (w.ComponentLink(A), w.IgpInstance(4)))
    assert (link.igp_instance, link.components) == (4, [A])


def test_each_value_of_error_38_has_words_of_its_own():
    assert len({w.ErrorSpec(A, 38, value).problem.words for value in range(1, 17)}) == 16


@pytest.mark.parametrize(
    ("code", "value", "words"),
    [
        (24, 2, "bad strict node"),
        (24, 99, "routing problem, value 99"),
        (14, 193 << 8 | 4, "unknown C-Type 4 of LSP_TUNNEL_INTERFACE_ID"),
        (13, 99 << 8 | 1, "unknown object class 99"),
        (200, 1, "error 200, value 1"),
    ],
)
def test_errors_are_put_in_words(code, value, words):
    assert w.ErrorSpec(A, code, value).words == words
