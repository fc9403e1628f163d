import contextlib
from ipaddress import IPv4Address, IPv6Address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from hlsp.te.database import TeLink, at_every_priority
from hlsp.te.lsa import Lsa, LsaError, LsaId, decode_content, encode_link

A, B = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")
TUNNEL = TeLink(
    A,
    B,
    12,
    21,
    metric=3,
    bandwidth=10**8,
    unreserved=(10**8,) * 4 + (4 * 10**7,) * 4,
    colors=5,
    owner="blue",
    depth=2,
    risks=frozenset({9, 7}),
    mtu=1492,
)
RATES = "4b3ebc20" * 4 + "4a989680" * 4  # 12,500,000 and 5,000,000 bytes a second
TUNNEL_BYTES = bytes.fromhex(
    "0002 00ac"
    "0001 0001 01000000  0002 0004 c0000202  0005 0004 00000003"
    f"0006 0004 4b3ebc20  0007 0004 4b3ebc20  0008 0020 {RATES}  0009 0004 00000005"
    "000b 0008 0000000c 00000015"
    f"000f 002c 01010000 {RATES} 00000000 05d40000"
    "0010 0008 00000007 00000009"
    "8000 0004 626c7565  8001 0004 00000002"
)


def read(body, opaque_type=200):
    return decode_content(Lsa.decode(Lsa(LsaId(A, opaque_type, 1), body).encode())).link


def test_a_link_is_written_as_the_rfcs_draw_it():
    assert encode_link(TUNNEL) == TUNNEL_BYTES
    assert read(TUNNEL_BYTES) == TUNNEL


@pytest.mark.parametrize(
    "link",
    [
        TeLink(A, B, 1),
        TeLink(A, B, IPv4Address("198.51.100.0"), IPv4Address("198.51.100.1")),
        TeLink(A, B, IPv6Address("2001:db8::"), IPv6Address("2001:db8::1")),
        replace(TUNNEL, largest_lsp=at_every_priority(10**7), owner="grün"),
        replace(TUNNEL, bandwidth=10**11, unreserved=at_every_priority(10**11)),
    ],
    ids=["unlimited", "ipv4", "ipv6", "bundle", "100G"],
)
def test_every_kind_of_link_reads_back(link):
    assert read(encode_link(link)) == link


def test_experimental_sub_tlvs_of_a_standard_lsa_are_somebody_elses():
    assert read(TUNNEL_BYTES, opaque_type=1) == replace(TUNNEL, owner=None, depth=0)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("0002 0008 0001 0001 01000000", "lacks its Link Type or its Link ID"),
        ("0002 0010 0001 0001 01000000 0002 0002 c0000000", "sub-TLV 2 has 2 bytes"),
        ("0002 0040 0001 0001 01000000", "claims 64 bytes"),
        ("0001 0002 c0000000", "Router Address"),
        (TUNNEL_BYTES.hex().replace("4a989680", "7fc00000"), "nan is not a bandwidth"),
    ],
)
def test_a_malformed_lsa_is_refused_with_its_cause(body, cause):
    with pytest.raises(LsaError, match=cause):
        read(bytes.fromhex(body))


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.dictionaries(st.integers(0, 195), st.integers(0, 255)), st.integers(0, 400))
def test_a_damaged_lsa_is_refused_or_reads_as_a_link_that_can_be_written(damage, keep):
    data = bytearray(Lsa(LsaId(A, 200, 1), TUNNEL_BYTES).encode())
    for offset, value in damage.items():
        data[offset] = value
    with contextlib.suppress(LsaError):
        link = decode_content(Lsa.decode(bytes(data[:keep]))).link
        assert link is None or read(encode_link(link)).key.local_id == link.local_id


def test_the_lsas_of_another_implementation_read_as_tshark_shows_them(captures):
    from scapy.utils import RawPcapReader

    before_lsa = 4 + 20 + 24 + 4  # loopback, IP and OSPF headers, and the count of LSAs
    with RawPcapReader(str(captures / "ospf/tcpdump-ospf-gmpls.pcap")) as frames:
        lsas = [Lsa.decode(frame[before_lsa:]) for frame, _ in frames]
    links = [decode_content(lsa).link for lsa in lsas]
    assert [lsa.id.instance for lsa in lsas] == [8, 9, 3]
    assert [
        (str(link.remote_router), str(link.local_id), str(link.remote_id), link.metric)
        for link in links
    ] == [
        ("10.255.245.69", "10.9.142.1", "10.9.142.2", 63),
        ("10.255.245.69", "10.9.143.1", "10.9.143.2", 63),
        ("10.255.245.40", "10.40.35.14", "10.40.35.13", 1),
    ]
    assert links[0].unreserved == at_every_priority(622_080_000)
    assert (links[2].bandwidth, links[2].mtu) == (100_000_000, 2600)
