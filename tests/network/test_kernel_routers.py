"""RSVP and LDP on the kernel back end: a nested LSP from H1 to H2, and an LDP LSP from A to D."""

import pytest

from hlsp.lab.process import PATIENCE
from hlsp.lab.traffic import STREAM_MARK

pytestmark = pytest.mark.guest

# Emulation slows the routers far more than this slows the streams, so a gap shows all the better.
RATE = 1000 if PATIENCE == 1 else 100

TOPOLOGY = """
version = 1
routers = ["A", "B", "C", "D"]
hosts = ["H1", "H2"]
link = [{ between = ["H1", "A", "B", "C", "D", "H2"] }]
interface = { rsvp = true, ldp = true }
routing = "shortest-path"
lsp = [
    { name = "core-east", from = "A", to = "C", path = ["B", "C"], link.id = 1 },
    { name = "core-west", from = "C", to = "A", path = ["B", "A"], link.id = 2 },
    { name = "east", from = "A", to = "D", path = ["core-east", "D"], prefixes = ["H2"] },
]

[config]
dataplane = "kernel"
rsvp.egress_label = "real"
ldp.egress_label = "explicit-null"
link_policy.accept_from = ["198.18.0.0/24"]
"""


@pytest.fixture(scope="module")
def lab(module_labs):
    lab = module_labs(TOPOLOGY)
    lab.wait_for_lsps()
    lab.wait(lambda: lab["A"].show("lfib", prefix=f"{lab.address('D')}/32"), "LDP")
    return lab


def entries(router):
    """What forwards, without the counters."""
    return [(e["in_label"], e["prefix"], e["owner"], e["next_hops"]) for e in router.show("lfib")]


def restart(lab, name):
    lab[name].restart()
    lab.wait(lambda: not lab[name].show("status")["services"]["restart"]["recovering"], name)


def test_restarting_each_router_and_reloading_lose_no_packet(lab):
    lab.namespace("B").ip(["rule add iif to-A ipproto udp blackhole"])  # no falling back on IP
    with lab.stream("H1", "H2", RATE) as nested, lab.stream("A", "D", RATE) as ldp:
        with lab.tap("A-B") as tap:
            ldp.flow(50)
        stacks = {frame.labels for frame in tap.frames("A", STREAM_MARK)}
        assert sorted(map(len, stacks)) == [1, 2]
        before = {name: entries(router) for name, router in lab.routers.items()}
        for name in "ACD":  # ingress, transit and egress
            restart(lab, name)
        assert {name: entries(router) for name, router in lab.routers.items()} == before
        lab["A"].config["lsp"].append({"name": "other", "to": str(lab.address("B"))})
        lab["A"].reload()
        lab.wait_for_lsps("other")
        nested.flow(50)
    assert (nested.lost, ldp.lost) == (0, 0)
    assert [router.client.call("verify") for router in lab.routers.values()] == [[]] * 4
