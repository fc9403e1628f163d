from ipaddress import ip_address, ip_interface

import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPv6,
    IPv6ExtHdrFragment,
    in6_chksum,
)
from scapy.utils import checksum

from hlsp.mpls.stack import StackEntry
from hlsp.net import Interface
from hlsp.oam import icmp
from hlsp.udp import decode_ip

V4, V6 = IP(src="192.0.2.9", dst="203.0.113.9"), IPv6(src="2001:db8::9", dst="2001:db8:1::9")
ROUTER, ROUTER_V6 = ip_address("192.0.2.1"), ip_address("2001:db8::1")
LABELS = [StackEntry(100, 5, 1), StackEntry(0, 0, 64)]
# Version 2 and its checksum; 12 bytes of class 1, C-Type 1; and the two entries.
EXTENSION = bytes.fromhex("200093ab 000c0101 00064a01 00000140")


@pytest.mark.parametrize("size", [0, 1000])
def test_time_exceeded_quotes_128_bytes_and_then_the_stack(size):
    packet = bytes(V4 / UDP() / bytes(size))
    error = icmp.time_exceeded(ROUTER, packet, LABELS)
    assert (IP(error).src, IP(error).dst, IP(error).ttl) == ("192.0.2.1", "192.0.2.9", 255)
    assert error[20:22] + error[24:28] == bytes([11, 0, 0, 32, 0, 0])
    assert error[28:] == packet[:128].ljust(128, b"\0") + EXTENSION
    assert checksum(error[20:]) == checksum(EXTENSION) == 0


def test_icmpv6_counts_the_quotation_in_longer_words():
    packet = bytes(V6 / UDP() / bytes(1000))
    error = icmp.time_exceeded(ROUTER_V6, packet, LABELS)
    assert error[44:] == bytes([16, 0, 0, 0]) + packet[:128] + EXTENSION
    assert in6_chksum(58, IPv6(error)[ICMPv6TimeExceeded], error[40:]) == 0


def test_too_big_gives_the_mtu():
    error = icmp.too_big(ROUTER, bytes(V4 / UDP() / bytes(1472)), LABELS, 1488)
    assert error[20:22] + error[24:28] == bytes([3, 4, 0, 32]) + (1488).to_bytes(2)
    error = icmp.too_big(ROUTER_V6, bytes(V6 / UDP() / bytes(1452)), LABELS, 1488)
    assert (IPv6(error)[ICMPv6PacketTooBig].mtu, len(error)) == (1488, 1280)


@pytest.mark.parametrize(
    ("packet", "is_answered"),
    [
        (V4 / ICMP(type=8), True),
        (V4 / ICMP(type=11), False),
        (IP(src="192.0.2.9", dst="203.0.113.9", frag=1) / UDP(), False),
        (IP(src="192.0.2.9", dst="127.0.0.1") / UDP(), False),
        (IP(src="192.0.2.9", dst="224.0.0.5") / UDP(), False),
        (IP(src="255.255.255.255", dst="203.0.113.9") / UDP(), False),
        (IP(src="0.0.0.0", dst="203.0.113.9") / UDP(), False),
        (V6 / ICMPv6EchoRequest(), True),
        (V6 / ICMPv6DestUnreach(), False),
        (V6 / IPv6ExtHdrFragment() / ICMPv6DestUnreach(), False),
        (IPv6(src="2001:db8::9", dst="::ffff:127.0.0.1") / UDP(), False),
        (IPv6(src="fe80::9", dst="2001:db8::1") / UDP(), False),
    ],
    ids=lambda value: value.summary() if hasattr(value, "summary") else "",
)
def test_no_error_answers_an_error_or_what_is_not_between_two_hosts(packet, is_answered):
    assert icmp.deserves_error(decode_ip(bytes(packet))) == is_answered


@pytest.mark.parametrize(
    ("version", "arrival", "loopback", "source"),
    [
        (4, ["198.51.100.1/30"], [], "198.51.100.1"),
        (4, [], ["127.0.0.1/8"], "192.0.2.1"),
        (6, ["fe80::1/64"], ["::1/128", "2001:db8::1/128"], "2001:db8::1"),
        (6, ["fe80::1/64"], ["::1/128"], "::ffff:192.0.2.1"),
    ],
)
def test_an_error_comes_from_an_address_that_can_be_routed(version, arrival, loopback, source):
    ends = (
        Interface("", 1, addresses=tuple(map(ip_interface, own))) for own in (arrival, loopback)
    )
    assert icmp.source_for(version, *ends, ROUTER) == ip_address(source)
