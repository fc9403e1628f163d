"""`hlsp ping` and `hlsp trace` along RSVP LSPs, in a network that has no IP routes.

A --- P --- B --- Q --- C --- D      "top" runs from A to D: through "AC", itself in "AB" and "BC".
"""

import json
import tomllib

import pytest

from hlsp.lab.router import HLSP
from tests.network.tampering import broken

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

NESTED = """
version = 1
routers = ["A", "P", "B", "Q", "C", "D"]
interface = { rsvp = true }
link = [{ between = ["A", "P", "B", "Q", "C", "D"] }]
config.link_policy = { accept_from = ["198.18.0.0/24"], allow = ["te-link"] }
lsp = [
    { name = "AB", from = "A", to = "B", path = ["P", "B"], link.id = 1, bidirectional = true },
    { name = "BC", from = "B", to = "C", path = ["Q", "C"], link.id = 2, bidirectional = true },
    { name = "AC", from = "A", to = "C", path = ["AB", "BC"], link.id = 3, bidirectional = true },
    { name = "top", from = "A", to = "D", path = ["AC", "D"] },
]
"""


def build(labs, source=NESTED, **config):
    lab = labs(source, fork=True, config=config)
    lab.wait_for_lsps()
    return lab


@pytest.fixture(scope="module")
def lab(module_labs):
    return build(module_labs, rsvp={"egress_label": "real"})


def run(lab, command, target, *options, at="A"):
    done = lab.exec(at, "hlsp", command, target, "--json", *options, check=False)
    return done.returncode, json.loads(done.stdout)


def who(lab, hops):
    names = {str(lab.address(name)): name for name in lab.routers}
    return "".join(names.get(hop["from"], "*") for hop in hops)


@pytest.mark.parametrize(("name", "egress"), [("AB", "B"), ("AC", "C"), ("top", "D")])
def test_the_egress_answers_a_ping(lab, name, egress):
    status, result = run(lab, "ping", name, "-c2", "-i0", "-W30")
    assert (status, who(lab, result["replies"])) == (0, egress * 2)


def test_a_reply_with_no_route_and_no_lsp_back_follows_the_previous_hops(lab):
    hops = [str(lab.address(*end)) for end in ("CD", "QC", "BQ", "PB")]
    lab["D"].client.add_lsp("DP", str(lab.address("P")), path=hops)
    lab.wait_for_lsps("DP")
    status, result = run(lab, "ping", "DP", "-c1", "-W30", at="D")
    lab["D"].client.remove_lsp("DP")
    assert (status, who(lab, result["replies"])) == (0, "P")
    assert lab["Q"].show("counters")["oam"]["replies_relayed"]


def test_a_trace_shows_the_stacks_that_are_on_the_links(lab):
    with lab.tap("Q-C") as tap:
        status, result = run(lab, "trace", "top", "-W30")
    hops = result["hops"]
    assert (status, who(lab, hops)) == (0, "PBQCD")
    assert [len(hop["received"]) for hop in hops] == [3, 3, 3, 3, 1]
    assert not any(hop["strayed"] for hop in hops)
    requests = tap.frames("Q", bytes([127, 0, 0, 1]))
    assert {frame.labels for frame in requests} == {tuple(hops[3]["received"])}


@pytest.mark.parametrize("egress_label", ["implicit-null", "explicit-null"])
def test_a_trace_follows_null_labels_at_every_level(labs, egress_label):
    lab = build(labs, rsvp={"egress_label": egress_label})
    for name, routers in (("AB", "PB"), ("AC", "PBQC"), ("top", "PBQCD")):
        *_, last = hops = list(lab["A"].client.stream("trace", target=name, timeout=30))[1:]
        assert (who(lab, hops), last["ok"]) == (routers, True)
        assert not any(hop["strayed"] for hop in hops)


def test_the_pipe_model_hides_the_routers_of_a_lower_lsp(labs):
    lab = build(labs, forwarding={"ttl_model": "pipe"}, rsvp={"egress_label": "real"})
    status, result = run(lab, "trace", "AC", "-W30")
    assert (status, who(lab, result["hops"])) == (0, "BC")


def test_a_trace_crosses_a_stitched_segment(labs):
    tables = tomllib.loads(NESTED)
    segment = tables["lsp"][1]
    tables["lsp"].append(segment | {"name": "control", "link": {"id": 9, "plane": "control"}})
    segment["link"]["stitching"] = True
    lab = build(labs, tables, link_policy={"allow": ["te-link", "stitching"]})
    status, result = run(lab, "trace", "top", "-W30")
    assert (status, who(lab, result["hops"])) == (0, "PBQCD")


@pytest.mark.parametrize(
    ("router", "lsp", "swap_to", "ttl"),
    [("Q", "BC", None, 4), ("Q", "BC", 999, 4), ("B", "AC", 999, 4), ("C", "top", 999, 5)],
)
def test_a_trace_locates_a_broken_entry_at_any_level(lab, router, lsp, swap_to, ttl):
    with broken(lab, router, lab[router].lsps()[lsp]["in_label"], swap_to):
        status, result = run(lab, "trace", "top", "-W4", "--max-ttl", ttl)
    assert (status, result["fault"]["router"]) == (1, str(lab.address(router)))


def test_the_shell_completes_the_names_of_lsps_that_start_here(lab):
    words = ("_HLSP_COMPLETE=complete_bash", "COMP_WORDS=hlsp trace A", "COMP_CWORD=2")
    assert lab.exec("A", "env", *words, *HLSP).stdout.split() == ["AB", "AC"]
