"""Debian's ospfd across an LSP with R=1, in the lab `routing-adjacency`."""

import json

import pytest

from hlsp.lab.traffic import STREAM_MARK

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc", "frr")]


def neighbors(lab, router):
    """The address of each full OSPF neighbour."""
    known = json.loads(lab.frr[router].vtysh("show ip ospf neighbor json")).get("neighbors", {})
    return [
        each.get("ifaceAddress") or each["address"]  # renamed in FRR 8.5
        for entries in known.values()
        for each in entries
        if each["converged"] == "Full"
    ]


def route(lab, router, host):
    """The protocol and interface of the kernel's route to a host, if it has one."""
    routes = lab.exec(router, "ip", "-j", "route", "show", "match", lab.address(host)).stdout
    return [(each["protocol"], each["dev"]) for each in json.loads(routes)]


@pytest.mark.parametrize(
    ("identifier", "a_end", "b_end"),
    [
        pytest.param({"address": "198.51.100.1"}, "198.51.100.1", "198.51.100.129", id="numbered"),
        pytest.param({"id": 12}, "198.18.0.1", "198.18.0.3", id="unnumbered"),
    ],
)
def test_ospf_runs_across_an_lsp_and_its_routes_carry_traffic(labs, identifier, a_end, b_end):
    lab = labs("routing-adjacency", start=False, fork=True)
    lab["A"].config["lsp"][0]["link"] = identifier | {"adjacency": True, "te_link": False}
    lab.start()
    lab.wait_for_ping("site1", "site2")
    assert (neighbors(lab, "A"), neighbors(lab, "B")) == ([b_end], [a_end])
    assert route(lab, "A", "site2") == route(lab, "B", "site1") == [("ospf", "hl-AB")]
    assert not route(lab, "P", "site1") + route(lab, "P", "site2")
    with lab.tap("A-P") as tap, lab.stream("site1", "site2") as stream:
        stream.flow(10)
        stacks = {tuple(frame.labels) for frame in tap.frames(containing=STREAM_MARK)}
    assert stacks == {(lab["P"].lsps()["AB"]["in_label"],)}
    lab.tcp("site1", "site2")
    lab.tcp("site2", "site1")

    lab.cut("P-B")
    lab.wait(lambda: not route(lab, "A", "site2"), "OSPF to lose the route with the LSP")
    lab.repair("P-B")
    lab.wait_for_ping("site1", "site2")


def test_an_lsp_that_follows_the_ip_routes_stays_up_when_they_come_to_lead_across_it(labs):
    routes = [{"at": end, "to": "198.18.0.0/24", "via": "P"} for end in "AB"]
    routes += [{"at": "P", "to": end, "via": end} for end in "AB"]
    loopbacks = "interface lo\n ip ospf area 0\nexit"
    lab = labs("routing-adjacency", start=False, fork=True, ted=False, route=routes, frr=loopbacks)
    del lab["A"].config["lsp"][0]["path"]
    lab.start()
    lab.wait(lambda: ("ospf", "hl-AB") in route(lab, "A", "B"), "a route to B across the LSP")
    with lab.stream("site1", "site2") as stream:
        stream.flow(1000)
    assert stream.lost == 0
    assert "is down" not in lab["A"].log.partition('"AB" from 198.18.0.1 is up')[2]
