"""Stock tools, on hosts at the two ends of Figure 1's three-level LSP."""

import re
import tomllib
from itertools import pairwise

import pytest

from hlsp.lab.topology import built_in

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc", "traceroute")]

NARROW = 1400  # from P4 to P5
DEPTHS = [3, 3, 3, 3, 3, 2, 2, 2, 3, 3, 3, 3, 3]  # IPv6 has label 2 beneath these


@pytest.fixture(scope="module")
def lab(module_labs):
    tables = tomllib.loads(built_in()["figure1"].read_text())
    tables["hosts"] = ["H1", "H6"]
    tables["link"] = [
        {"between": pair, "mtu": NARROW if pair == ("P4", "P5") else 1500}
        for pair in pairwise(["H1", *tables["routers"], "H6"])
    ]
    lsps = {lsp["name"]: lsp for lsp in tables["lsp"]}
    lsps["U16"]["prefixes"].append("H6")
    lsps["U61"]["prefixes"].append("H1")
    lab = module_labs(tables, fork=True)
    lab.wait_for_lsps()
    for version in (4, 6):
        lab.wait_for_ping("H1", "H6", version=version)
    return lab


@pytest.mark.parametrize("version", [4, 6])
def test_traceroute_shows_every_hop_with_its_labels(lab, version):
    target = lab.address("H6", version=version)
    _, *lines = lab.exec("H1", "traceroute", "-ne", "-q1", "-w10,0,0", target).stdout.splitlines()
    nodes = ["H1", *lab.plan.topology.routers, "H6"]
    assert [line.split()[1] for line in lines] == [
        str(lab.address(node, before, version)) for before, node in pairwise(nodes)
    ]
    stacks = [tuple(map(int, re.findall(r"L=(\d+)", line))) for line in lines[1:-1]]
    assert [len(stack) for stack in stacks] == [depth + (version == 6) for depth in DEPTHS]
    with lab.tap("P3-PE3") as tap:
        assert lab.ping("H1", "H6", "-p", "c0ffee", version=version)
    assert stacks[4] == tap.frames("P3", b"\xc0\xff\xee" * 4)[0].labels


@pytest.mark.parametrize("source", ["H1", "PE1"])
@pytest.mark.parametrize(("version", "mtu", "headers"), [(4, NARROW - 8, 28), (6, NARROW - 12, 48)])
def test_path_mtu_discovery_finds_the_largest_packet_that_fits(lab, source, version, mtu, headers):
    target = lab.address("H6", version=version)
    assert lab.tcp(source, "H6", 1 << 20, version) > 0
    refused = lab.exec(source, "ping", "-c1", "-Mdo", "-s", mtu - headers + 1, target, check=False)
    assert re.search(rf"mtu\W+{mtu}\b", refused.stdout + refused.stderr), refused
    lab.wait_for_ping(source, "H6", "-Mdo", "-s", mtu - headers, version=version)


def test_ipv4_that_may_be_fragmented_crosses_whole(lab):
    lab.wait_for_ping("H1", "H6", "-Mdont", "-s", 3000)
