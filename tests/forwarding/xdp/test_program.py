"""Frame in, verdict and frame out."""

from collections import Counter

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_Router_Alert, in4_pseudoheader
from scapy.layers.l2 import ARP, Ether
from scapy.packet import Raw
from scapy.utils import checksum

from hlsp.forwarding.backend import Traffic
from hlsp.forwarding.xdp.layout import Role
from hlsp.mpls import stack
from hlsp.mpls.entries import Entry, Nhlfe, Owner
from hlsp.net import Prefix
from tests.forwarding.xdp.rig import (
    ADJACENCIES,
    CUT,
    EAST,
    LOOPBACK,
    NARROW,
    OURS,
    PASS,
    PORT,
    REDIRECT,
    SILENT,
    TAGGED,
    WEST,
    frame,
    ip,
    pop,
    send,
)

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

V6, FAR, FAR_V6, OWN = "2001:db8:1::9", "198.18.0.9", "2001:db8:2::9", "203.0.113.1"
SIXTEEN = tuple(range(1_048_560, 1_048_576))
UNCHANGED = object()

TABLES = {
    100: send(200),
    101: send(200, 300, 400),
    102: send(),
    103: pop(),
    104: send(*SIXTEEN),
    105: send(200, to=TAGGED),
    106: send(200, 300, to=NARROW),
    107: send(200, to=SILENT),
    108: send(200, to=CUT),
    109: pop(port=PORT.interface),
    110: pop(bottom_only=True),
    111: send(200, mtu=48),
    1_048_575: send(0),
    "203.0.113.0/24": send(500, 600, 700),
    "203.0.113.128/25": send(501, to=WEST),
    "203.0.113.192/26": "route",
    "203.0.113.200/32": send(),
    "203.0.113.201/32": send(1000, to=NARROW),
    f"{OWN}/32": "own",
    "2001:db8:1::/48": send(502),
    "2001:db8:1:1::/64": "route",
    "2001:db8:1::1/128": send(1000, to=NARROW),
}


def sent(labels, payload, to=EAST):
    return REDIRECT, frame(labels, payload, to)


def delivered(payload):
    return PASS, frame([], payload)


def rsvp(ttl):
    return IP(src="192.0.2.9", dst="203.0.113.9", proto=46, ttl=ttl) / Raw(bytes(40))


def alerted(ttl):
    return ip(ttl=ttl, options=IPOption_Router_Alert())


CASES = {
    "swap keeps the class": (frame([(100, 9, 5)], ip()), sent([(200, 8, 5)], ip())),
    "swap leaves what is beneath": (
        frame([(100, 9), (7, 3, 1), (55, 0)], ip()),
        sent([(200, 8), (7, 3, 1), (55, 0)], ip()),
    ),
    "swap carries what is not IP": (frame([(100, 9)], Raw(b"\0")), sent([(200, 8)], Raw(b"\0"))),
    "swap and push": (
        frame([(101, 9, 2)], ip()),
        sent([(200, 8, 2), (300, 8, 2), (400, 8, 2)], ip()),
    ),
    "sixteen labels": (frame([(104, 9)], ip()), sent([(n, 8) for n in SIXTEEN], ip())),
    "the highest label": (frame([(1_048_575, 9)], ip()), sent([(0, 8)], ip())),
    "penultimate hop to IPv4": (frame([(102, 9)], ip()), sent([], ip(ttl=8))),
    "penultimate hop to IPv6": (frame([(102, 9)], ip(V6)), sent([], ip(V6, ttl=8))),
    "penultimate hop to a label": (frame([(102, 9), (55, 70, 3)], ip()), sent([(55, 8, 3)], ip())),
    "explicit nulls anywhere": (
        frame([(0, 9), (103, 70), (2, 70), (100, 70, 4)], ip()),
        sent([(200, 8, 4)], ip()),
    ),
    "an entropy label goes with its indicator": (
        frame([(103, 9), (7, 9), (12345, 0), (100, 70)], ip()),
        sent([(200, 8)], ip()),
    ),
    "the last pop delivers IPv4": (frame([(103, 9)], ip(FAR)), delivered(ip(FAR, ttl=9))),
    "the last pop delivers IPv6": (frame([(0, 9)], ip(FAR_V6)), delivered(ip(FAR_V6, ttl=9))),
    "pop, then push by prefix": (frame([(2, 9)], ip(V6)), sent([(502, 8)], ip(V6, ttl=8))),
    "an own address needs no more TTL": (frame([(103, 1)], ip(OWN)), delivered(ip(OWN, ttl=1))),
    "a port gets the packet as it was sent": (
        frame([(109, 250)], ip("224.0.0.5", ttl=1)),
        sent([], ip("224.0.0.5", ttl=1), PORT),
    ),
    "push takes the class from the DSCP": (
        frame([], ip(dscp=46)),
        sent([(500, 63, 5), (600, 63, 5), (700, 63, 5)], ip(ttl=63, dscp=46)),
    ),
    "push IPv6": (frame([], ip(V6, dscp=8)), sent([(502, 63, 1)], ip(V6, ttl=63, dscp=8))),
    "the longest prefix wins": (
        frame([], ip("203.0.113.129")),
        sent([(501, 63)], ip("203.0.113.129", ttl=63), WEST),
    ),
    "a prefix with implicit null": (
        frame([], ip("203.0.113.200")),
        sent([], ip("203.0.113.200", ttl=63)),
    ),
    "out by a VLAN": (frame([(105, 9)], ip()), sent([(200, 8)], ip(), TAGGED)),
    "a longer IP route wins": (frame([], ip("203.0.113.193")), UNCHANGED),
    "a longer IPv6 route wins": (frame([], ip("2001:db8:1:1::9")), UNCHANGED),
    "an own address wins": (frame([], ip(OWN)), UNCHANGED),
    "other IP": (frame([], ip(FAR)), UNCHANGED),
    "ARP": (bytes(Ether(dst=OURS, src=OURS) / ARP(hwsrc=OURS, psrc=OWN)), UNCHANGED),
    "a frame for another station": (b"\x06" + frame([(100, 9)], ip())[1:], UNCHANGED),
    "IP whose TTL ends is the kernel's": (frame([], ip(ttl=1)), UNCHANGED),
    "IP options are the kernel's": (frame([], alerted(64)), UNCHANGED),
    "the kernel fragments what is unlabelled": (frame([], ip("203.0.113.201", size=69)), UNCHANGED),
    "RSVP is never pushed": (frame([], rsvp(64)), UNCHANGED),
    "RSVP leaves an LSP with its own TTL": (frame([(103, 1)], rsvp(64)), delivered(rsvp(64))),
    "RSVP goes to no port": (frame([(109, 9)], rsvp(64)), delivered(rsvp(64))),
    "just fits": (frame([(106, 9)], ip(size=64)), sent([(200, 8), (300, 8)], ip(size=64), NARROW)),
    "too big for the link": (frame([(106, 9)], ip(size=65)), "too_big"),
    "too big for the LSP": (frame([(111, 9)], ip(size=21)), "too_big"),
    "IPv6 too big to push": (frame([], ip("2001:db8:1::1", size=49)), "too_big"),
    "TTL 1": (frame([(100, 1)], ip()), "ttl_expired"),
    "TTL 0": (frame([(100, 0)], ip()), "ttl_expired"),
    "TTL ends at the egress": (frame([(103, 1)], ip(FAR)), "ttl_expired"),
    "router alert": (frame([(1, 9), (100, 9)], ip()), "router_alert"),
    "echo request": (frame([(103, 9)], ip("127.0.0.1", ttl=1)), "echo_request"),
    "IPv6 echo request": (frame([(2, 9)], ip("::ffff:127.0.0.1", ttl=1)), "echo_request"),
    "unknown label": (frame([(99, 9)], ip()), "unknown_label"),
    "unknown high label": (frame([(999_999, 9)], ip()), "unknown_label"),
    "implicit null on the wire": (frame([(3, 9), (100, 9)], ip()), "reserved_label"),
    "router alert at the bottom": (frame([(1, 9)], ip()), "reserved_label"),
    "a broken LSP uncovers nothing": (frame([(110, 9), (100, 9)], ip()), "broken_lsp"),
    "unresolved": (frame([(107, 9)], ip()), "unresolved_neighbor"),
    "link down": (frame([(108, 9)], ip()), "link_down"),
    "popping what is not IP": (frame([(102, 9)], Raw(bytes(40))), "not_ip"),
    "half a label": (frame([(100, 9)], ip())[:16], "truncated"),
    "nothing beneath": (frame([(100, 9)], ip())[:18], "truncated"),
    "half a datagram": (frame([(103, 9)], ip(FAR))[:50], "truncated"),
    "no bottom": (frame([(100, 9)] * 12, ip())[:58], "no_bottom_of_stack"),
    "33 labels": (frame([(100, 9)] * 33, ip()), "stack_too_deep"),
}

PIPE_CASES = {
    "push": (frame([], ip(V6)), sent([(502, 255)], ip(V6, ttl=63))),
    "swap and push": (frame([(101, 9)], ip()), sent([(200, 255), (300, 255), (400, 8)], ip())),
    "pop and swap": (frame([(103, 250), (100, 9)], ip()), sent([(200, 8)], ip())),
    "penultimate hop": (frame([(102, 9)], ip()), sent([], ip())),
    "last pop": (frame([(103, 9)], ip(FAR)), delivered(ip(FAR))),
}


@pytest.mark.parametrize("case", CASES)
def test_uniform(rig, case):
    arriving, expected = CASES[case]
    rig.reset(TABLES)
    assert rig.run(arriving) == ((PASS, arriving) if expected is UNCHANGED else expected)


@pytest.mark.parametrize("case", PIPE_CASES)
def test_pipe(rig, case):
    arriving, expected = PIPE_CASES[case]
    rig.reset(TABLES, ttl_model="pipe")
    assert rig.run(arriving) == expected


def test_labels_are_taken_only_on_the_listed_vlan(rig):
    rig.reset(TABLES)
    rig.arrive_as(Role.LISTED, vlan=5)
    assert rig.run(frame([(100, 9)], ip(), vlan=5)) == sent([(200, 8)], ip())
    assert rig.run(frame([(0, 9)], ip(FAR), vlan=5)) == (PASS, frame([], ip(FAR, ttl=9), vlan=5))
    for vlan in (0, 6):
        assert rig.run(frame([(100, 9)], ip(), vlan=vlan)) == "unlisted_interface"
        assert rig.run(frame([], ip(), vlan=vlan)) == (PASS, frame([], ip(), vlan=vlan))


def test_the_routers_own_packets_keep_their_ttl_and_options(rig):
    rig.reset(TABLES, traffic_class={0: 6})
    rig.arrive_as(Role.LOCAL)
    assert rig.run(frame([], alerted(1))) == sent([(n, 1, 6) for n in (500, 600, 700)], alerted(1))
    assert rig.run(frame([], ip(FAR))) == "no_route"
    assert rig.run(frame([(1, 9), (100, 9)], ip())) == sent([(1, 8), (200, 8)], ip())


def test_a_port_takes_multicast_and_labels_into_its_lsp(rig):
    rig.fib.set_port("hl-x", Nhlfe((800, 900), EAST))
    rig.arrive_as(Role.PORT, rig.fib.slot("hl-x"))
    hello = ip("224.0.0.5", ttl=1, dscp=48)
    multicast = bytes.fromhex("01005e000005") + frame([], hello)[6:]
    assert rig.run(multicast) == sent([(800, 255, 6), (900, 255, 6)], hello)
    assert rig.run(frame([(55, 9)], ip())) == sent([(800, 255), (900, 255), (55, 9)], ip())
    rig.fib.remove("hl-x")


@pytest.mark.parametrize("transport", [TCP, UDP])
def test_a_checksum_that_a_veth_left_unfinished_goes_to_the_kernel(rig, transport):
    rig.reset(TABLES)
    rig.arrive_as(Role.VETH)
    packet = IP(src="192.0.2.9", dst="203.0.113.9") / transport() / bytes(30)
    assert rig.run(frame([], packet))[0] == REDIRECT
    pseudo_header = in4_pseudoheader(IP(bytes(packet)).proto, packet, len(packet.payload))
    packet[transport].chksum = ~checksum(pseudo_header) & 0xFFFF
    assert rig.run(frame([], packet)) == (PASS, frame([], packet))


def test_every_entry_that_a_packet_meets_counts_it_once(rig):
    rig.reset(TABLES)
    frames = [frame([(103, 9), (label, 9)], ip()) for label in (100, 102, 0)]
    for each in frames:
        rig.run(each)
    labels, prefixes = rig.fib.traffic()
    once = Traffic(1, len(frames[0]))
    assert labels[103] == Traffic(3, 3 * once.bytes)
    assert labels[100] == labels[102] == prefixes[Prefix.parse("203.0.113.0/24")] == once
    assert labels[101] == Traffic()


def test_a_flood_of_one_punt_starves_neither_another_nor_rsvp(rig):
    rig.reset(TABLES, punt_rate=1)
    expired = Counter(rig.run(frame([(100, 1)], IP() / ICMP())) for _ in range(150))
    assert 100 <= expired["ttl_expired"] < 150 == expired["ttl_expired"] + expired["punt_rate"]
    assert rig.run(frame([(106, 9)], ip(size=65))) == "too_big"
    assert rig.run(frame([(103, 1)], rsvp(64))) == delivered(rsvp(64))


def group(*nhlfes):
    return Entry(nhlfes, Owner.STATIC)


def way_out(rig, arriving):
    leaving = rig.forwarder.program.test_run(arriving, LOOPBACK).frame
    return stack.decode(leaving[14:])[0][0].label


def flows(labels, count=400, **keys):
    start = 14 + 4 * len(labels) + (40 if ":" in keys.get("dst", "") else 20)
    first = frame(labels, ip(**keys))
    return [first[:start] + port.to_bytes(2) + first[start + 2 :] for port in range(count)]


@pytest.mark.parametrize("dst", [FAR, FAR_V6])
def test_flows_beneath_a_stack_are_split_by_weight_and_never_move(rig, dst):
    rig.set(100, group(Nhlfe((201,), EAST), Nhlfe((203,), WEST, weight=3)))
    ways = [way_out(rig, each) for each in flows([(100, 9), (55, 9)], dst=dst)]
    assert 70 < ways.count(201) < 130
    again = flows([(100, 200, 3), (55, 4)], dst=dst, size=300, ttl=5)
    assert [way_out(rig, each) for each in again] == ways


def test_an_entropy_label_stands_for_the_flow(rig):
    rig.set(100, group(Nhlfe((201,), EAST), Nhlfe((202,), WEST)))
    stacks = ([(100, 9), (7, 9), (entropy, 0)] for entropy in range(1000, 1020))
    ways = [{way_out(rig, each) for each in flows(labels, 20)} for labels in stacks]
    assert {frozenset(each) for each in ways} == {frozenset({201}), frozenset({202})}


def test_the_fragments_of_a_datagram_take_one_path(rig):
    rig.set(100, group(Nhlfe((201,), EAST), Nhlfe((202,), WEST)))
    pieces = [*flows([(100, 9)], 20, flags="MF"), *flows([(100, 9)], 20, frag=5)]
    assert len({way_out(rig, each) for each in pieces}) == 1


def test_a_path_takes_its_code_points_while_it_is_usable(rig):
    rig.set(100, group(Nhlfe((201,), EAST), Nhlfe((202,), WEST, dscp=frozenset({46}))))
    voice, rest = flows([(100, 9)], 20, dscp=46), flows([(100, 9)], 20)
    assert {way_out(rig, each) for each in voice} == {202}
    assert {way_out(rig, each) for each in rest} == {201}
    rig.fib.next_hops.set_adjacency(WEST, ADJACENCIES[SILENT])
    assert {way_out(rig, each) for each in voice + rest} == {201}
    rig.fib.next_hops.set_link(EAST, None)
    assert rig.run(voice[0]) == "link_down"
