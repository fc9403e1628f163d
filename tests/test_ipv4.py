from ipaddress import IPv4Address, ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP, IPOption_Router_Alert
from scapy.layers.inet6 import IPv6, IPv6ExtHdrHopByHop, RouterAlert

from hlsp.ipv4 import Datagram, DatagramError, Reassembler
from hlsp.udp import UdpPacket, decode_ip

A, B = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")


@pytest.mark.parametrize(
    "header",
    [
        IP(src=str(A), dst=str(B), id=0, ttl=1, options=[IPOption_Router_Alert()]),
        IPv6(src="2001:db8::1", dst="2001:db8::2", hlim=1)
        / IPv6ExtHdrHopByHop(options=[RouterAlert(value=69)]),
    ],
    ids=["IPv4", "IPv6"],
)
def test_udp_with_router_alert_has_the_bytes_that_scapy_gives_it(header):
    data = bytes(header / UDP(sport=1, dport=2) / b"odd")
    packet = UdpPacket(ip_address(header.src), ip_address(header.dst), 1, 2, b"odd", 1, True)
    assert packet.encode() == data
    assert UdpPacket.of(decode_ip(data + b"padding")) == packet


def test_a_damaged_datagram_is_refused_with_its_cause():
    data = Datagram(A, B, 46, b"abcd").encode()
    with pytest.raises(DatagramError, match="checksum"):
        Datagram.decode(data[:8] + b"\x07" + data[9:])
    with pytest.raises(DatagramError, match="cut short: 23 bytes of 24"):
        Datagram.decode(data[:-1])


@settings(derandomize=True, deadline=None)
@given(st.binary(min_size=200, max_size=900), st.integers(68, 200), st.randoms())
def test_fragments_fit_the_mtu_and_join_in_any_order(payload, mtu, random):
    datagram = Datagram(A, B, 46, payload, router_alert=True, identification=7)
    pieces = datagram.fragments(mtu)
    assert max(map(len, pieces)) <= mtu
    random.shuffle(pieces)
    reassembler = Reassembler()
    *early, last = [reassembler.add(Datagram.decode(piece), 0) for piece in pieces[:1] + pieces]
    assert not any(early)
    assert last == datagram


def halves(identification):
    datagram = Datagram(A, B, 46, bytes(96), identification=identification)
    return [Datagram.decode(piece) for piece in datagram.fragments(68)]


def test_unfinished_datagrams_give_way_to_newer_ones_and_to_time():
    reassembler = Reassembler(max_datagrams=2, timeout=30)
    for identification in (1, 2, 3):
        reassembler.add(halves(identification)[0], 0)
    assert reassembler.add(halves(3)[1], 29)
    assert not reassembler.add(halves(2)[1], 31)
    assert not reassembler.add(halves(1)[1], 1)


def test_overlapping_fragments_are_refused():
    reassembler = Reassembler()
    reassembler.add(Datagram(A, B, 46, bytes(16), more_fragments=True), 0)
    with pytest.raises(DatagramError, match="overlap"):
        reassembler.add(Datagram(A, B, 46, bytes(16), offset=8), 0)
