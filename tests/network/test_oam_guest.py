"""LSP ping and trace on the kernel back end, where no XDP program hands requests up."""

import pytest

from hlsp.lab.process import PATIENCE

pytestmark = pytest.mark.guest

CHAIN = """
version = 1
routers = ["A", "B", "C"]
routing = "shortest-path"
interface = { rsvp = true, ldp = true }
link = [{ between = ["A", "B", "C"] }]
lsp = [
    { name = "AC", from = "A", to = "C", path = ["B", "C"], link.id = 1, bidirectional = true },
    { name = "nested", from = "A", to = "C", path = ["AC"] },
]

[config]
dataplane = "kernel"
rsvp.egress_label = "real"
link_policy.accept_from = ["198.18.0.0/24"]
"""


def test_ldp_rsvp_and_nested_lsps_answer(labs):
    lab = labs(CHAIN)
    a, b, c = lab["A"], str(lab.address("B")), str(lab.address("C"))
    lab.wait_for_lsps()
    lab.wait(lambda: a.show("lfib", prefix=c))
    for target, depths in ((c, [1, 0]), ("AC", [1, 1]), ("nested", [2, 2])):
        _, reply = a.client.stream("ping", target=target, count=1, timeout=10 * PATIENCE)
        assert (reply["from"], reply["ok"]) == (c, True)
        _, *hops = a.client.stream("trace", target=target, timeout=10 * PATIENCE)
        assert [(hop["from"], hop["ok"]) for hop in hops] == [(b, False), (c, True)]
        assert [len(hop["received"]) for hop in hops] == depths
