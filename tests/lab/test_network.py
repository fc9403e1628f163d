"""The lab's own machinery, on networks of plain IP routers."""

import json
import signal
import subprocess
import sys

import pytest
from scapy.utils import rdpcap

from hlsp.lab import registry
from hlsp.lab.namespace import LabError
from hlsp.lab.network import Lab
from hlsp.lab.process import wait_for
from hlsp.lab.traffic import STREAM_MARK

pytestmark = pytest.mark.root

LINE = """
version = 1
routers = ["A", "B"]
hosts = ["H1", "H2"]
ipv6 = true
routing = "shortest-path"
link = [{ between = ["H1", "A", "B", "H2"] }]
node = { A.hlsp = false, B.hlsp = false }
"""


def hlsp(*words):
    return subprocess.run([sys.executable, "-m", "hlsp", *words], capture_output=True, text=True)


def is_gone(name):
    return not registry.nodes(name) and name not in registry.names()


@pytest.mark.parametrize("version", [4, 6])
def test_hosts_reach_each_other_and_a_tap_sees_both_ways(labs, version, tmp_path):
    lab = labs(LINE)
    lab.wait_for_ping("H1", "H2", version=version)
    assert lab.tcp("H1", "H2", version=version) > 0
    with lab.tap("B-A") as tap:
        assert lab.ping("H1", "H2", "-p", "c0ffee", version=version)
    request, reply = tap.frames(containing=bytes.fromhex("c0ffeec0ffee"))
    assert (request.sender, reply.sender) == ("A", "B")
    assert request.dissect().dst == str(lab.address("H2", version=version))
    tap.write(tmp_path / "link.pcap")
    assert [bytes(p) for p in rdpcap(str(tmp_path / "link.pcap"))] == [f.data for f in tap.frames()]


@pytest.mark.parametrize(("taps", "silently"), [(True, False), (True, True), (False, False)])
def test_a_stream_counts_what_a_cut_loses(labs, taps, silently):
    lab = labs(LINE, taps=taps)
    with lab.stream("H1", "H2") as stream:
        lab.cut("A-B", silently=silently)
        assert ("LOWER_UP" in lab.exec("B", "ip", "link", "show", "to-A").stdout) == silently
        assert not lab.ping("H1", "H2")
        lab.repair("A-B")
        stream.flow()
    assert 0 < stream.lost < stream.sent
    assert stream.outage > 0


def test_a_stream_on_a_sound_network_loses_nothing(labs):
    lab = labs(LINE)
    with lab.tap("A-B") as tap, lab.stream("H1", "H2") as stream:
        stream.flow(100)
    assert (stream.lost, stream.outage) == (0, 0)
    assert len(tap.frames("A", STREAM_MARK)) >= stream.sent > 100


@pytest.mark.needs("frr")
def test_frr_routes_and_returns_after_a_kill(labs):
    ospf = "router ospf\n network 198.18.0.0/15 area 0\nexit\n"
    fast = "interface to-{}\n ip ospf network point-to-point\n ip ospf hello-interval 1\nexit"
    nodes = {"A": {"frr": fast.format("B")}, "B": {"frr": fast.format("A")}}
    lab = labs(LINE, routing="none", frr=ospf, node=nodes)
    lab.wait_for_ping("H1", "H2")
    lab.frr["A"].daemons["ospfd"].kill()
    lab.frr["A"].start("ospfd")
    lab.wait(lambda: "Full" in lab.exec("A", "vtysh", "-c", "show ip ospf neighbor").stdout)


def test_an_error_removes_the_lab_and_every_process_in_it():
    def fail_inside(lab):
        with lab:
            stray = subprocess.Popen(registry.command(lab.name, "A", "sleep", "100"))
            strays.append(stray)
            lab.wait(lambda: lab.exec("A", "ip", "netns", "identify", stray.pid).stdout.strip())
            lab.exec("A", "false")

    lab, strays = Lab(LINE), []
    with pytest.raises(LabError, match="failed with status 1"):
        fail_inside(lab)
    assert strays[0].wait(10) == -signal.SIGTERM
    assert is_gone(lab.name)


def test_a_lab_that_cannot_be_built_leaves_nothing():
    lab = Lab(LINE, link=[{"between": ["A", "B"], "mtu": 100}])  # too small for IPv6
    with pytest.raises(LabError):
        lab.up()
    assert is_gone(lab.name)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_lab_up_leaves_nothing(tmp_path, how):
    name = Lab(LINE).name
    routers = [f"R{n}" for n in range(6)]
    path = tmp_path / f"{name}.toml"
    path.write_text(f"version = 1\nrouters = {routers}\nlink = [{{ between = {routers} }}]")
    with subprocess.Popen([sys.executable, "-m", "hlsp", "lab", "up", path]) as command:
        wait_for(lambda: registry.nodes(name))
        command.send_signal(how)
    assert command.returncode != 0
    assert is_gone(name)


def test_the_commands_build_enter_list_and_remove_a_lab(tmp_path):
    name = Lab(LINE).name
    path = tmp_path / f"{name}.toml"
    path.write_text(LINE)
    before = subprocess.check_output(["ip", "-o", "link"])
    assert hlsp("lab", "up", path).returncode == 0
    try:
        assert subprocess.check_output(["ip", "-o", "link"]) == before
        assert "already up" in hlsp("lab", "up", path).stderr
        assert "198.18.0.2/32" in hlsp("lab", "exec", name, "B", "ip", "-br", "address").stdout
        assert hlsp("lab", "exec", path, "B", "--", "sh", "-c", "exit 7").returncode == 7
        assert 'did you mean "H1"' in hlsp("lab", "exec", name, "h1", "true").stderr
        listed = json.loads(hlsp("lab", "list", "--json").stdout)["labs"]
        assert {"name": name, "nodes": ["A", "B", "H1", "H2", "wires"]} in listed
    finally:
        assert hlsp("lab", "down", name).returncode == 0
    assert is_gone(name)
    assert "no lab named" in hlsp("lab", "down", name).stderr
