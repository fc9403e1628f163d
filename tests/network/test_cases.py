"""One table of frame in and frame out, for both back ends, through a real daemon and real links.

A sends to the router R, whose other neighbours are B and C. Where a case has `kernel`, the back
ends differ, and docs/kernel.md says so.
"""

import socket
from ipaddress import ip_address

import pytest
from msgspec import Struct

from hlsp.lab.process import PATIENCE
from hlsp.mpls import stack
from hlsp.mpls.stack import StackEntry
from hlsp.udp import UdpPacket, decode_ip

TOPOLOGY = """
version = 1
routers = ["R"]
hosts = ["A", "B", "C"]
ipv6 = true
link = [
    { between = ["A", "R"], mtu = 2000 },
    { between = ["R", "B"] },
    { between = ["R", "C"] },
]
route = [{ at = "R", to = ["203.0.113.192/26", "2001:db8:f:c::/64"], via = "C" }]
node.R.addresses = ["203.0.113.99"]
node.R.config.static = [
    { prefix = "203.0.113.0/24", out_labels = [200], via = "${B}" },
    { prefix = "203.0.113.64/27", out_labels = [201, 202, 203], via = "${C}" },
    { prefix = "2001:db8:f::/48", out_labels = [204], via = "${B}" },
    { prefix = "2001:db8:f:6::/64", out_labels = [205, 2], via = "${C:6}" },
    { in_label = 100, out_labels = [200], via = "${B}" },
    { in_label = 101, out_labels = [201, 202], via = "${C}" },
    { in_label = 102, via = "${B}" },
    { in_label = 103 },
    { in_label = 104, out_labels = [0], via = "${B:6}" },
    { in_label = 1000000, out_labels = [1048575], via = "${B}" },
    { in_label = 105, via = "${B}", out_labels = [
        301, 302, 303, 304, 305, 306, 307, 308, 309, 310, 311, 312, 313, 314, 315, 316,
    ] },
    { in_label = 106, next_hops = [
        { via = "${B}", out_labels = [200], weight = 3 }, { via = "${C}", out_labels = [201] },
    ] },
]
"""
V4, V6 = "203.0.113.1", "2001:db8:f::1"
ROUTED_V4, ROUTED_V6 = "203.0.113.200", "2001:db8:f:c::1"
MARK = b"case"


class Out(Struct):
    """A label is (value, TTL), or (value, TTL, traffic class)."""

    to: str
    labels: list
    ttl: int = 64


class Case(Struct):
    labels: list
    out: Out | None  # None: nothing is sent on
    destination: str = V4
    kernel: Out | str | None = "the same"
    tos: int = 0
    size: int = 100


CASES = {
    "push": Case([], Out("B", [(200, 63)], 63)),
    "push by the longest prefix": Case(
        [], Out("C", [(201, 63), (202, 63), (203, 63)], 63), "203.0.113.65"
    ),
    "push on IPv6, to an IPv4 neighbour": Case([], Out("B", [(204, 63)], 63), V6),
    "push on IPv6, to an IPv6 neighbour": Case(
        [], Out("C", [(205, 63), (2, 63)], 63), "2001:db8:f:6::1"
    ),
    "push what just fits": Case([], Out("B", [(200, 63)], 63), size=1496),
    "push maps DSCP to traffic class": Case(
        [], Out("B", [(200, 63, 5)], 63), tos=46 << 2, kernel=Out("B", [(200, 63)], 63)
    ),
    "a more specific IPv4 route wins": Case([], Out("C", [], 63), ROUTED_V4),
    "a more specific IPv6 route wins": Case([], Out("C", [], 63), ROUTED_V6),
    "swap": Case([(100, 9)], Out("B", [(200, 8)])),
    "swap touches only the top": Case([(100, 9), (77, 30, 3)], Out("B", [(200, 8), (77, 30, 3)])),
    "swap keeps the traffic class": Case(
        [(100, 9, 5)], Out("B", [(200, 8, 5)]), kernel=Out("B", [(200, 8)])
    ),
    "swap large labels": Case([(1000000, 9)], Out("B", [(1048575, 8)])),
    "swap to explicit null": Case([(104, 9)], Out("B", [(0, 8)])),
    "swap and push": Case([(101, 9)], Out("C", [(201, 8), (202, 8)])),
    "swap and push sixteen": Case([(105, 9)], Out("B", [(n, 8) for n in range(301, 317)])),
    "penultimate pop to IPv4": Case([(102, 9)], Out("B", [], 8)),
    "penultimate pop to IPv6": Case([(102, 9)], Out("B", [], 8), V6),
    "penultimate pop to a label": Case(
        [(102, 9), (77, 30)], Out("B", [(77, 8)]), kernel=Out("B", [(77, 30)])
    ),
    "pop and swap": Case([(103, 9), (100, 9)], Out("B", [(200, 8)])),
    "pop and swap takes the outer TTL": Case(
        [(103, 9), (100, 30)], Out("B", [(200, 8)]), kernel=Out("B", [(200, 29)])
    ),
    "explicit null anywhere": Case(
        [(0, 9), (103, 9), (2, 9), (0, 9), (101, 9), (0, 9)],
        Out("C", [(201, 8), (202, 8), (0, 9)]),
    ),
    "pop and route IPv4": Case([(0, 9)], Out("C", [], 8), ROUTED_V4, kernel=Out("C", [], 7)),
    "pop and route IPv6": Case([(2, 9)], Out("C", [], 8), ROUTED_V6, kernel=Out("C", [], 7)),
    "IPv6 beneath label 0": Case([(0, 9)], Out("C", [], 8), ROUTED_V6, kernel=None),
    "pop and push": Case([(103, 9)], Out("B", [(200, 8)], 8), kernel=Out("B", [(200, 7)], 7)),
    "an entropy label goes with its tunnel": Case(
        [(103, 9), (7, 9), (5555, 0), (100, 9)], Out("B", [(200, 8)]), kernel=None
    ),
    "an unknown label": Case([(999, 9)], None),
    "an unknown label beneath a known one": Case([(103, 9), (999, 9)], None),
    "implicit null on the wire": Case([(3, 9), (100, 9)], None),
    "an unassigned reserved label": Case([(5, 9), (100, 9)], None),
}


class Bench:
    def __init__(self, lab, dataplane):
        self.lab, self.dataplane = lab, dataplane
        self.taps = {node: lab.tap(f"R-{node}") for node in "BC"}
        with (
            lab.namespace("R").entered(),
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as probe,
        ):
            probe.bind(("to-A", 0))
            self.mac = probe.getsockname()[4]
        with lab.namespace("A").entered():
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
        self.marks = (MARK + number.to_bytes(4) for number in range(1 << 20))

    def packet(self, case, mark, ttl=64, port=4000):
        destination = ip_address(case.destination)
        source = self.lab.address("A", version=destination.version)
        payload = mark.ljust(case.size - {4: 28, 6: 48}[destination.version])
        return UdpPacket(source, destination, port, 5000, payload, ttl, tos=case.tos).encode()

    def send(self, labels, packet, mac=None):
        ethertype = 0x8847 if labels else 0x0800 if packet[0] >> 4 == 4 else 0x86DD
        frame = stack.encode(entries(labels)) + packet
        self.socket.sendto(frame, ("to-R", ethertype, 0, 0, mac or self.mac))

    def seen(self, mark):
        return [(to, frame) for to, tap in self.taps.items() for frame in tap.frames("R", mark)]

    def settle(self):
        """Returns once later packets, by each of R's neighbours, have come through."""
        for label in (100, 101, 104):
            mark = next(self.marks)
            self.send([(label, 9)], self.packet(CASES["swap"], mark))
            self.lab.wait(lambda: self.seen(mark), timeout=10)  # noqa: B023


def entries(labels):
    return [StackEntry(label, *(rest or [0]), ttl) for label, ttl, *rest in labels]


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("xdp", marks=[pytest.mark.root, pytest.mark.needs("bcc")]),
        pytest.param("kernel", marks=pytest.mark.guest),
    ],
)
def bench(request, module_labs):
    lab = module_labs(TOPOLOGY, fork=True, config={"dataplane": request.param})
    for neighbor in "BC":
        for version in (4, 6):
            lab.wait_for_ping(str(lab.address("R", neighbor, version)), neighbor)
    assert lab["R"].client.call("verify") == []  # and it has heard of those neighbours by now
    bench = Bench(lab, request.param)
    with bench.taps["B"], bench.taps["C"], bench.socket:
        yield bench


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_case(bench, case):
    differs = bench.dataplane == "kernel" and case.kernel != "the same"
    out, mark = case.kernel if differs else case.out, next(bench.marks)
    bench.send(case.labels, bench.packet(case, mark))
    if out is None:
        bench.settle()
        assert bench.seen(mark) == []
    else:
        ((to, frame),) = bench.lab.wait(lambda: bench.seen(mark), timeout=10)
        assert (to, frame.stack) == (out.to, entries(out.labels))
        assert frame.payload == bench.packet(case, mark, out.ttl)  # and so its checksum
        bare = b"\x86\xdd" if ":" in case.destination else b"\x08\x00"
        assert frame.data[12:14] == (b"\x88\x47" if out.labels else bare)


@pytest.mark.parametrize("destination", [V4, V6])
def test_an_expired_packet_is_answered_with_its_stack(bench, destination):
    labels, mark = [(100, 1), (77, 30, 3)], next(bench.marks)
    with bench.lab.tap("A-R") as tap:
        bench.send(labels, bench.packet(Case(labels, None, destination), mark))
        (error,) = bench.lab.wait(lambda: tap.frames("R", mark), timeout=10)
    icmp = decode_ip(error.payload)
    assert icmp.source == bench.lab.address("R", "A", icmp.source.version)
    assert (icmp.protocol, icmp.payload[0]) == ((1, 11) if destination == V4 else (58, 3))
    assert icmp.payload.endswith(stack.encode(entries(labels)))
    assert bench.seen(mark) == []
    assert bench.lab["R"].show("counters")["punts"]["ttl_expired"] > 0


def test_an_error_with_no_way_back_goes_on_along_the_lsp(bench):
    mark = next(bench.marks)
    stranger = UdpPacket(ip_address("192.0.2.1"), ip_address(V4), 4000, 5000, mark)
    bench.send([(100, 1)], stranger.encode())
    ((to, frame),) = bench.lab.wait(lambda: bench.seen(mark), timeout=10)
    assert (to, frame.labels, decode_ip(frame.payload).destination) == (
        "B",
        (200,),
        stranger.source,
    )


@pytest.mark.parametrize(
    "labels", [[], [(0, 9)], [(0, 9), (103, 9), (0, 9)], [(0, 1), (103, 1)]], ids=len
)
def test_the_routers_own_address_wins_over_a_labelled_prefix(bench, labels):
    with bench.lab.namespace("R").entered():
        server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with server:
        server.bind(("203.0.113.99", 5000))
        server.settimeout(10 * PATIENCE)
        bench.send(labels, bench.packet(Case(labels, None, "203.0.113.99"), b"own"))
        assert server.recv(3) == b"own"


def test_a_frame_for_another_station_is_not_forwarded(bench):
    mark = next(bench.marks)
    bench.send([(100, 9)], bench.packet(CASES["swap"], mark), mac=bytes.fromhex("020000000099"))
    bench.settle()
    assert bench.seen(mark) == []


def test_an_unknown_label_is_counted(bench):
    before = bench.lab["R"].show("counters")["drops"].get("unknown_label", 0)
    bench.send([(999, 9)], bench.packet(CASES["swap"], b""))
    bench.settle()
    assert bench.lab["R"].show("counters")["drops"]["unknown_label"] == before + 1


def test_flows_are_shared_by_weight_and_each_keeps_its_path(bench):
    mark = next(bench.marks)
    for flow in list(range(120)) * 2:
        case = Case([], None, f"192.0.2.{flow}")
        bench.send([(106, 9)], bench.packet(case, mark))
    bench.lab.wait(lambda: len(bench.seen(mark)) == 240, timeout=10)
    paths = {(to, frame.labels, frame.payload[19]) for to, frame in bench.seen(mark)}
    assert len(paths) == 120
    assert {path[:2] for path in paths} == {("B", (200,)), ("C", (201,))}
    assert 62 < sum(path[0] == "B" for path in paths) < 116  # 90, with a deviation of 4.7
