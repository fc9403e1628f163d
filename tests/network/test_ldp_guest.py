"""An LSP whose hops are hlsp and FRR by turns, in the kernel's MPLS table."""

import pytest

from tests.network.ldp import echo_stacks, frr_binding, frr_ldp, local_label, wait_for_lsp

pytestmark = [pytest.mark.guest, pytest.mark.needs("frr")]

TOPOLOGY = {
    "version": 1,
    "routers": ["A", "F", "B", "C"],
    "routing": "shortest-path",
    "interface": {"ldp": True},
    "config": {"dataplane": "kernel"},
    "link": [{"between": ["A", "F", "B", "C"]}],
    "node": {"F": {"hlsp": False, "frr": frr_ldp("A", "B")}},
}


def test_traffic_crosses_an_lsp_of_hlsp_and_frr_and_outlives_a_daemon(labs):
    lab = labs(TOPOLOGY, start=False)
    lab.namespace("F").sysctl(  # which FRR leaves to its operator
        {"mpls/platform_labels": 1000, "mpls/conf/to-A/input": 1, "mpls/conf/to-B/input": 1}
    )
    for router in lab.routers.values():
        router.launch()
    for router in lab.routers.values():
        router.wait_ready()
    wait_for_lsp(lab, "A", "C")
    wait_for_lsp(lab, "C", "A")
    a, c = lab.address("A"), lab.address("C")
    frr = {
        fec: int(lab.wait(lambda f=fec: frr_binding(lab, "F", f))["localLabel"]) for fec in (a, c)
    }
    there = [(frr[c],), (local_label(lab["B"], c),), ()]
    back = [(local_label(lab["B"], a),), (frr[a],), ()]
    assert echo_stacks(lab, "A", "C", "A-F", "F-B", "B-C", "C-B", "B-F", "F-A") == there + back

    with lab.stream("C", "A", rate=50) as stream:
        for name in "CB":  # FRR has no graceful restart, so A cannot be among them
            lab[name].restart()
            wait_for_lsp(lab, name, "A")
        stream.flow(10)
    assert stream.lost == 0
