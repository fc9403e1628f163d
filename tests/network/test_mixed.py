"""XDP and kernel routers in turn. X1 has the guest's virtio-net NICs, one to each neighbour."""

import json
from pathlib import Path

import pytest

from hlsp.lab import namespace
from hlsp.lab.tap import Tap

pytestmark = [pytest.mark.guest, pytest.mark.needs("bcc")]

CABLES = {"K1-X1": ("eth0", "eth1"), "X1-K2": ("eth2", "eth3")}
MARK = b"\xc0\xff\xee" * 4
SIZE = 200_000


def take_over(end):
    """Commands that give an interface of the end's name that end's addresses."""
    addresses = (f"address add {own} dev {end.interface}" for own in end.addresses)
    return [*addresses, f"link set dev {end.interface} up"]


@pytest.fixture(scope="module")
def lab(module_labs):
    if not Path("/run/guest").exists():
        pytest.skip("needs the NICs of scripts/guest")
    lab = module_labs(Path(__file__).parents[2] / "examples/mixed.toml", start=False)
    for link, nics in CABLES.items():
        for end, nic in zip(lab.plan.link(link).ends, nics, strict=True):
            space = lab.namespace(end.node)
            namespace.run("ip", "link", "set", "dev", nic, "netns", space.name)
            renamed = f"link set dev {nic} name {end.interface}"
            space.ip([f"link delete {end.interface}", renamed, *take_over(end)])
    lab.start()
    lab.wait_for_lsps()
    return lab


def depths_from_x1(lab):
    """How deep the stacks are that X1's two neighbours get from it, for a ping and its reply."""
    taps = [Tap(lab.namespace(node), {"X1": "to-X1"}) for node in ("K2", "K1")]
    with taps[0], taps[1]:
        lab.wait_for_ping("H1", "H2", "-p", "c0ffee")
    return [len(tap.frames(containing=MARK)[-1].labels) for tap in taps]


def switched(router):
    return sum(entry["packets"] for entry in router.show("lfib") if entry["in_label"])


@pytest.mark.parametrize("version", [4, 6])
def test_one_lsp_carries_tcp_across_both_back_ends(lab, version):
    dataplanes = [router.show("status")["dataplane"] for router in lab.routers.values()]
    assert dataplanes == ["kernel", "xdp", "kernel", "xdp"]
    lab.wait_for_ping("H1", "H2", version=version)
    assert lab.tcp("H1", "H2", SIZE, version) > 0
    assert lab.tcp("H2", "H1", SIZE, version) > 0


def test_native_xdp_forwards_between_two_virtio_nics(lab):
    links = {
        each["ifname"]: each for each in json.loads(lab.exec("X1", "ip", "-d", "-j", "link").stdout)
    }
    for name in ("to-K1", "to-K2"):
        assert (links[name]["parentbus"], links[name]["xdp"]["mode"]) == ("virtio", 1)  # native
    before = switched(lab["X1"])
    assert depths_from_x1(lab) == [2, 2]
    assert switched(lab["X1"]) >= before + 2


def test_a_link_becomes_a_vlan_while_the_routers_run(lab):
    for end in lab.plan.link("X1-K2").ends:
        lab.namespace(end.node).ip(
            [
                f"address flush dev {end.interface}",
                f"link set dev {end.interface} down",
                f"link set dev {end.interface} name trunk up",
                f"link add link trunk name {end.interface} type vlan id 42",
                *take_over(end),
            ]
        )
    assert depths_from_x1(lab) == [2, 2]
    before = switched(lab["X1"])
    assert lab.tcp("H1", "H2", SIZE) > 0
    assert switched(lab["X1"]) > before + SIZE // 1500
