"""LDP's labels inside nested RSVP LSPs, on the wire."""

import pytest

from tests.network.ldp import binding, echo_stacks, is_recovering, local_label

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

ADJACENCY = """
version = 1
routers = ["A", "P", "C"]
routing = "shortest-path"
link = [{ between = ["A", "P", "C"], interface = { rsvp = true } }]
config.link_policy = { accept_from = ["198.18.0.0/24"], allow = ["te-link", "adjacency"] }
config.ldp = { egress_label = "explicit-null", accept_targeted = true }
node.A = { addresses = ["203.0.113.1"], config.ldp.targeted = ["${C}"] }
node.C = { addresses = ["203.0.113.3"] }

[[lsp]]
name = "AC"
from = "A"
to = "C"
path = ["P", "C"]
bidirectional = true
link = { id = 13, adjacency = true }
"""


def rides_in(router, fec):
    remotes = binding(router, fec).get("remote", ())
    return [hop["lsp"] for remote in remotes for hop in remote["next_hops"]]


@pytest.fixture(scope="module")
def lab(module_labs):
    return module_labs("ldp-over-rsvp", fork=True)


def wait_for_nesting(lab):
    fec = lab.address("PE2")
    lab.wait(lambda: rides_in(lab["A"], fec) == ["AC"], "LDP to use the link")
    lab.wait(lambda: local_label(lab["PE1"], fec), "the label to reach PE1")


def test_the_ldp_label_is_nested_in_an_lsp_that_is_itself_nested(lab):
    wait_for_nesting(lab)
    lsps, fec = lab.lsps(), lab.address("PE2")
    nested = lsps["AB"]["out_label"], lsps["AC"]["out_label"], local_label(lab["C"], fec)
    stacks = echo_stacks(lab, "PE1", "PE2", "PE1-A", "A-P1", "P2-C", "C-PE2")
    assert stacks == [(local_label(lab["A"], fec),), nested, nested[-1:], ()]
    assert lab.exec("PE1", "hlsp", "ping", fec, "-c1", "-W30").returncode == 0


def test_restarting_either_end_of_the_link_loses_no_packet(lab):
    wait_for_nesting(lab)
    with lab.tap("A-P1") as tap, lab.stream("PE1", "PE2") as stream:
        for name in "AC":
            lab[name].restart()
            wait_for_nesting(lab)
        lab.wait(lambda: not any(is_recovering(lab[name]) for name in "AC"), "the recovery")
        stream.flow()
    assert stream.lost == 0
    [stack] = {frame.labels for frame in tap.frames("A", b"hlsp stream")}
    assert len(stack) == 3


def test_with_the_link_down_the_far_ends_label_is_not_sent(lab):
    wait_for_nesting(lab)
    fec = lab.address("PE2")
    lab.cut("B-P2")
    lab.wait(lambda: binding(lab["A"], fec)["egress"], "the LSP to end at A")
    [entry] = lab["A"].show("lfib", label=local_label(lab["A"], fec))
    assert entry["next_hops"] == []
    lab.repair("B-P2")
    wait_for_nesting(lab)


def test_routes_through_an_lsps_interface_are_labelled_at_both_ends(labs):
    lab = labs(ADJACENCY, fork=True)
    for name, fec in (("A", "203.0.113.3"), ("C", "203.0.113.1")):
        port = lab.wait(lambda name=name: interface_of_the_link(lab, name))
        lab.exec(name, "ip", "route", "replace", fec, "dev", port)
        lab.wait(lambda name=name, fec=fec: rides_in(lab[name], fec), "LDP to use the link")
    stacks = echo_stacks(lab, "203.0.113.1", "203.0.113.3", "A-P", "P-C", "C-P", "P-A")
    assert [stack[1:] for stack in stacks] == [(0,)] * 4


def interface_of_the_link(lab, name):
    lines = lab.exec(name, "ip", "-brief", "link", "show", "up").stdout.splitlines()
    return next((line.split("@")[0] for line in lines if line.startswith("hl-")), None)
