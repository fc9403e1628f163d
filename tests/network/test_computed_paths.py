"""LSPs that find their own way, signalled by real daemons with a static TE database."""

import pytest

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

# A reaches D through B, or the longer and wider way through C. E lies beyond D.
DIAMOND = """
version = 1
routers = ["A", "B", "C", "D", "E"]
interface = { rsvp = true }
link = [
    { between = ["A", "B"] },
    { between = ["B", "D"], bandwidth = "100M", colors = [1] },
    { between = ["A", "C", "D"], bandwidth = "1G", colors = [2], metric = 20 },
    { between = ["D", "E"] },
]
config.link_policy = { accept_from = ["198.18.0.0/24"] }
"""


@pytest.fixture(scope="module")
def diamond(module_labs):
    return module_labs(DIAMOND, fork=True)


@pytest.fixture
def lab(diamond):
    yield diamond
    for router in diamond.routers.values():
        if router.config.pop("lsp", None):
            router.reload()
    diamond.wait(lambda: not any(r.lsps() for r in diamond.routers.values()), "LSPs to go")


def add(lab, ingress, name, to, state="up", **keys):
    lsp = lab.configs.expand({"name": name, "to": f"${{{to}}}", **keys})
    lab[ingress].config.setdefault("lsp", []).append(lsp)
    lab[ingress].reload()
    lab.wait_for_lsps(name, state=state)


def transit(lab, name):
    """The routers that switch the LSP's label."""
    held = {node: router.lsps("transit").get(name) for node, router in lab.routers.items()}
    return "".join(node for node, lsp in held.items() if lsp and lsp["state"] == "up")


def wait_for_reason(lab, name, words):
    lab.wait(lambda: words in (lab.lsps()[name].get("reason") or ""), f"the reason {words!r}")


@pytest.mark.parametrize(
    ("constraint", "through"),
    [
        ({}, "B"),
        ({"bandwidth": "200M"}, "C"),
        ({"exclude_any": [1]}, "C"),
        ({"include_all": [2]}, "C"),
        ({"avoid": ["${B}"]}, "C"),
        ({"avoid": ["${D@B}"]}, "C"),
    ],
)
def test_an_lsp_finds_a_path_that_meets_its_constraints(lab, constraint, through):
    add(lab, "A", "out", "D", prefixes=[f"{lab.address('D')}/32"], **constraint)
    assert transit(lab, "out") == through
    with lab.stream("A", "D") as stream:
        stream.flow(10)


def test_an_lsp_with_no_path_says_which_constraints_cannot_be_met(lab):
    add(lab, "A", "out", "D", state="down", bandwidth="200M", exclude_any=[2], max_depth=4)
    wait_for_reason(lab, "out", "has 200M of bandwidth at priority 7 and excludes the colours [2]")


def test_a_loose_hop_is_expanded_by_the_router_before_it(lab):
    add(lab, "A", "out", "E", path=["${C@A}", "${E} loose"])
    assert transit(lab, "out") == "CD"


def test_the_rest_of_a_path_that_stops_short_is_computed(lab):
    add(lab, "B", "out", "E", path=["${C} loose"], avoid=["${D@B}"])
    assert transit(lab, "out") == "ACD"


def test_an_lsp_that_is_refused_tries_another_path(lab):
    add(lab, "B", "hog", "D", bandwidth="80M")  # which A's file cannot know
    add(lab, "A", "out", "D", bandwidth="50M")
    assert transit(lab, "out") == "C"


def test_an_lsp_finds_a_way_round_a_link_that_fails_far_away(lab):
    add(lab, "A", "out", "E")
    lab.cut("B-D")
    try:
        lab.wait(lambda: transit(lab, "out") == "CD", "the LSP to move")
        lab.wait_for_lsps("out")
    finally:
        lab.repair("B-D")
    add(lab, "B", "probe", "D", path=["${D@B}"])


def tunnel(lab, near, far, link_id, **keys):
    add(
        lab,
        near,
        f"{near}{far}",
        far,
        link={"id": link_id, "metric": 1},
        bidirectional=True,
        **keys,
    )


def test_a_depth_limit_keeps_an_lsp_off_lsp_links(lab):
    tunnel(lab, "A", "D", 14)
    add(lab, "A", "nested", "E")
    add(lab, "A", "flat", "E", max_depth=1)
    assert (transit(lab, "nested"), transit(lab, "flat")) == ("D", "BD")


def test_each_router_of_a_hop_by_hop_hlsp_chooses_the_next_link(lab):
    tunnel(lab, "A", "B", 12)
    tunnel(lab, "B", "E", 25)  # private, so only B can choose it
    add(lab, "A", "out", "E", hop_by_hop=True, prefixes=[f"{lab.address('E')}/32"])
    assert transit(lab, "out") == "B"
    assert "out" not in lab["D"].lsps()
    with lab.stream("A", "E") as stream:
        stream.flow(10)


def test_only_its_owners_lsps_cross_an_owned_link(lab):
    tunnel(lab, "B", "E", 25, owner="blue")
    over_it = ["${B@A}", "${B}%25"]
    add(lab, "A", "ours", "E", owner="blue", path=over_it)
    add(lab, "A", "theirs", "E", state="down", owner="red", path=over_it)
    wait_for_reason(lab, "theirs", "own")
    add(lab, "B", "ours computed", "E", owner="blue")
    add(lab, "B", "theirs computed", "E", owner="red")
    names = "ours", "ours computed", "theirs computed"
    assert [transit(lab, name) for name in names] == ["B", "", "D"]


def test_a_standby_avoids_the_physical_links_beneath_a_nested_primary(lab):
    tunnel(lab, "A", "D", 14)
    add(lab, "A", "primary", "D", path=["${A}%14"])
    add(lab, "A", "standby", "D", standby_for="primary")
    assert (transit(lab, "AD"), transit(lab, "standby")) == ("B", "C")
