"""Real daemons with static entries, on H1 - A - B - C - H2. B has no route beyond its links."""

import re
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.utils import rdpcap

from hlsp.lab import registry
from hlsp.lab.namespace import run

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]


def line(*links, **config):
    def pushes(prefixes, labels, via):
        return [{"prefix": prefix, "out_labels": labels, "via": via} for prefix in prefixes]

    a = pushes(["198.18.0.0/15", "2001:db8::/32"], [100, 101, 1048575], "198.19.2.2")
    c = pushes(["0.0.0.0/0", "::/0"], [300], "198.19.3.1")
    b = [
        {"in_label": 100, "out_labels": [200], "via": "198.19.3.2"},
        {"in_label": 300, "out_labels": [], "via": "198.19.2.1"},
    ]
    c += [{"in_label": label} for label in (200, 101, 1048575)]
    return {
        "version": 1,
        "routers": ["A", "B", "C"],
        "hosts": ["H1", "H2"],
        "ipv6": True,
        "link": [*links] or [{"between": ["H1", "A", "B", "C", "H2"]}],
        "config": config,
        "node": {n: {"config": {"static": s}} for n, s in zip("ABC", (a, b, c), strict=True)},
    }


@pytest.fixture(scope="module")
def lab(module_labs):
    lab = module_labs(line(), fork=True)
    for version in (4, 6):
        lab.wait_for_ping("H1", "H2", version=version)
    return lab


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(("source", "target"), [("H1", "H2"), ("A", "C")])
def test_full_size_tcp_crosses_three_labels(lab, source, target, version):
    with lab.tap("A-B") as tap:
        assert lab.tcp(source, target, version=version) > 0
    full = [frame for frame in tap.frames("A") if len(frame.data) == 1514]
    assert len(full) > 1000
    assert {frame.labels for frame in full} == {(100, 101, 1048575)}


@pytest.mark.needs("traceroute")
@pytest.mark.parametrize("version", [4, 6])
def test_traceroute_shows_each_hop_with_its_labels(lab, version):
    target = lab.address("H2", version=version)
    hops = lab.exec("H1", "traceroute", "-ne", "-q1", "-N1", "-w20", target).stdout.splitlines()
    assert str(lab.address("B", "A", version)) in hops[2]
    assert re.findall(r"L=(\d+)", hops[2]) == ["100", "101", "1048575"]
    assert re.findall(r"L=(\d+)", hops[3]) == ["200", "101", "1048575"]
    assert str(target) in hops[4]


def test_the_tables_equal_the_lfib_and_nothing_is_dropped_at_rest(lab):
    for router in lab.routers.values():
        assert router.client.call("verify") == []
        drops = router.show("counters")["drops"]
        assert {cause for cause, count in drops.items() if count} <= {"unresolved_neighbor"}


def test_a_labelled_default_route_takes_no_multicast_or_link_local_traffic(lab):
    def is_labelled(*words):
        return "hlsp0" in lab.exec("C", "ip", "route", "get", *words, check=False).stdout

    assert is_labelled("203.0.113.9")
    assert not is_labelled("203.0.113.9", "ipproto", 46)
    assert not any(map(is_labelled, ("224.0.0.5", "169.254.9.9", "255.255.255.255")))


def test_an_ip_route_that_comes_and_goes_wins_while_it_is_there(lab):
    route = f"{lab.address('H2')}/32"
    lab.exec("A", "ip", "route", "add", "blackhole", route)
    lab.wait(lambda: not lab.ping("H1", "H2") and not lab.ping("A", "H2"))
    lab.exec("A", "ip", "route", "delete", route)
    lab.wait_for_ping("H1", "H2")


@contextmanager
def sending(lab, node, toward):
    """A function that sends labelled packets from one node to its neighbour."""
    mac = lab.exec(toward, "cat", f"/sys/class/net/to-{node}/address").stdout
    address = f"to-{toward}", 0x8847, 0, 0, bytes.fromhex(mac.replace(":", ""))
    with lab.namespace(node).entered():
        sender = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
    with sender:
        yield lambda packet: sender.sendto(packet, address)


def test_a_router_alert_goes_back_on_top(lab):
    packet = IP(src="198.19.1.1", dst="198.19.4.2") / UDP() / b"alerted"
    with lab.tap("B-C") as tap, sending(lab, "A", "B") as send:
        send(bytes(MPLS(label=1, s=0, ttl=9) / MPLS(label=100, ttl=9) / packet))
        (frame,) = lab.wait(lambda: tap.frames("B", b"alerted"))
    assert [(entry.label, entry.ttl) for entry in frame.stack] == [(1, 8), (200, 8)]


def test_a_flood_of_expired_packets_is_cut_short_in_xdp(lab):
    packet = bytes(MPLS(label=100, ttl=1) / IP(src="198.19.1.1", dst="198.19.4.2") / UDP())
    lab["B"].config["forwarding"] = {"punt_rate": 10}
    lab["B"].reload()
    with sending(lab, "A", "B") as send:
        for _ in range(20_000):
            send(packet)
    assert lab["B"].show("counters")["drops"]["punt_rate"] > 10_000
    assert lab.ping("H1", "H2")


@contextmanager
def capturing(lab, *options):
    command = registry.command(lab.name, "B", sys.executable, "-m", "hlsp", "capture", *options)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert child.stderr.readline() == "capturing\n"
            yield child
        finally:
            child.kill()


def test_a_capture_has_frames_before_and_after_the_swap(lab, tmp_path):
    file = tmp_path / "b.pcap"
    with capturing(lab, "-w", str(file)) as child, lab.tap("A-B") as ab, lab.tap("B-C") as bc:
        second = lab.exec("B", "hlsp", "capture", "-w", tmp_path / "other.pcap", check=False)
        assert "another `hlsp capture` is running" in second.stderr
        assert lab.ping("H1", "H2", "-p", "c0ffee")
        lab.wait(lambda: file.read_bytes().count(bytes.fromhex("c0ffee") * 12) >= 4)
        child.terminate()
        assert child.wait() == 0
        assert "0 missed" in child.stderr.read()
    mark = bytes.fromhex("c0ffee") * 12
    on_the_wires = {frame.data for tap in (ab, bc) for frame in tap.frames(containing=mark)}
    assert {bytes(each) for each in rdpcap(str(file)) if mark in bytes(each)} == on_the_wires


@pytest.mark.needs("tshark")
def test_pcapng_keeps_the_interface_and_direction(lab, tmp_path):
    file = str(tmp_path / "b.pcapng")
    with capturing(lab, "-w", file, "-i", "to-C", "--direction", "out", "-c", "1") as child:
        assert lab.ping("H1", "H2")
        assert child.wait() == 0
    fields = "-eframe.interface_name", "-eframe.packet_flags_direction", "-empls.label"
    name, direction, labels = run("tshark", "-r", file, "-Tfields", *fields).stdout.split()
    assert (name, int(direction, 0), labels) == ("to-C", 2, "200,101,1048575")


def test_a_capture_of_an_unknown_interface_is_refused(lab, tmp_path):
    refused = lab.exec("B", "hlsp", "capture", "-i", "e9", "-w", tmp_path / "x", check=False)
    assert (refused.returncode, refused.stderr) == (1, "the router has no interface named e9\n")


@pytest.fixture(scope="module")
def narrow(module_labs):
    """The ingress has jumbo frames, and cannot know of the narrow link beyond B."""
    wide = {"between": ["H1", "A", "B"], "mtu": 9000}
    lab = module_labs(
        line(wide, {"between": ["B", "C"], "mtu": 1400}, {"between": ["C", "H2"]}), fork=True
    )
    for version in (4, 6):
        lab.wait_for_ping("H1", "H2", version=version)
    return lab


def test_a_transit_router_fragments_beneath_the_stack(narrow):
    with narrow.tap("B-C") as tap:
        narrow.ping("H1", "H2", "-Mdont", "-s8000", "-p", "c0ffee")
        narrow.wait(lambda: len(tap.frames("B", bytes.fromhex("c0ffee") * 3)) == 6)
    pieces = tap.frames("B", bytes.fromhex("c0ffee") * 3)
    assert {frame.labels for frame in pieces} == {(200, 101, 1048575)}
    assert sum(len(frame.payload) - 20 for frame in pieces) == 8008


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("source", ["H1", "A"])
def test_a_transit_router_with_no_route_back_tells_the_sender_its_mtu(narrow, source, version):
    target = narrow.address("H2", version=version)

    def is_known():
        narrow.ping(source, "H2", "-Mdo", "-s1400", version=version)
        return " mtu 1388" in narrow.exec(source, "ip", "route", "get", target).stdout

    narrow.wait(is_known)
