"""LSPs that cross other LSPs (the H-LSP draft, sections 2 to 5; RFC 4206; RFC 3477)."""

from itertools import pairwise
from string import ascii_uppercase

import pytest

from hlsp.config.loader import ConfigError
from hlsp.lab.simulation import Simulation
from hlsp.rsvp.wire import IfIndex, RsvpHop, SessionAttribute
from hlsp.rsvp.wire import MessageType as Kind
from tests.rsvp.networks import (
    add,
    change,
    depths,
    leftovers,
    link,
    links_crossed,
    lsp,
    network,
    reason,
    remove,
    rewriting,
    states,
    without_loss,
)


def both_ways(**keys):
    return [link("AC", 13, "B C", **keys), link("CA", 31, "B A")]


INNER = lsp("inner", "A", "C", "AC", prefixes=["C"])


def test_figure_1_has_the_stacks_of_the_draft():
    net = Simulation("figure1")
    assert net.run_until(net.all_up, limit=1)
    stacks = [stack for _, stack in net.trace("PE1", "PE6").hops]
    figure = "a,a1,a2 b,a1,a2 0,a1,a2 c,0,a2 0,0,a2 d,b2 e,b2 0,b2 f,b1,0 0,b1,0 g,0,0 h,0,0 0,0,0"
    named = {("0", 0)}
    for names, stack in zip(figure.split(), stacks, strict=True):
        named |= set(zip(names.split(","), stack, strict=True))
    assert len(named) == len(dict(named)) == len({label for _, label in named})


def test_p_routers_hold_only_the_lsps_that_cross_their_own_links():
    net = Simulation("figure1")
    net.run(100)
    assert set(net["P1"].lsps()) == {"U12", "U21"}
    assert set(net["PE2"].lsps()) == {"U12", "U21", "U23", "U32", "U13", "U31"}
    assert len(net["P1"].speaker.lsr.transport.peers) == 2


@pytest.mark.parametrize("seed", range(5))
def test_figure_1_comes_up_through_loss_and_reordering(seed):
    net = Simulation("figure1", seed=seed, start=False)
    net.loss, net.jitter = 0.2, 0.3
    for router in net.routers.values():
        router.start()
    assert net.run_until(lambda: net.all_up() and net.trace("PE1", "PE6").end == "PE6", limit=300)


def test_path_travels_in_the_parallel_lsp_and_resv_in_the_inverse_one():
    net = network("A B C", lsps=[*both_ways(), INNER])
    path, resv = (
        next(said for said in net.log.of(kind) if said.message.required(RsvpHop).if_ids)
        for kind in (Kind.PATH, Kind.RESV)
    )
    assert list(path.packet.labels) == net.lsps()["AC"]["stack"]
    assert list(resv.packet.labels) == net.lsps()["CA"]["stack"]
    assert (path.datagram.destination, path.datagram.router_alert) == (net.address("C"), False)
    assert path.message.required(RsvpHop) == RsvpHop(
        net.address("A"), 0, (IfIndex(net.address("A"), 13),)
    )


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("B C D E", [1, 1, 1, 1]),
        ("AC D E", [2, 2, 1, 1]),
        ("B C CE", [1, 1, 2, 2]),
        ("AC CE", [2, 2, 2, 2]),
    ],
)
def test_links_and_physical_hops_join_in_all_four_ways(path, expected):
    lsps = [*both_ways(), link("CE", 35, "D E"), link("EC", 53, "D C")]
    net = network("A B C D E", lsps=[*lsps, lsp("AE", "A", "E", path, prefixes=["E"])])
    assert depths(net, "A", "E") == expected


def tower(*others):
    """Sixteen levels. Each crosses the one beneath it, and one more physical link."""
    names = ascii_uppercase[:17]
    lsps = [link("AB", 1, "B", bidirectional=True)]
    for number, (near, far) in enumerate(pairwise(names[1:]), 2):
        lsps.append(link(f"A{far}", number, f"A{near} {far}", bidirectional=True))
    lsps[-1]["prefixes"] = ["Q"]
    return network(" ".join(names), "X A", lsps=[*lsps, *others])


def test_sixteen_levels_nest():
    assert depths(tower(), "A", "Q") == list(range(16, 0, -1))


def test_implicit_null_at_every_level_leaves_only_the_labels_that_are_needed():
    net = Simulation("figure1", config={"rsvp": {"egress_label": "implicit-null"}})
    net.run(1)
    assert depths(net, "PE1", "PE6") == [3, 3, 2, 2, 1, 2, 2, 1, 2, 1, 1, 1, 0]


def test_a_stack_beyond_the_limit_is_refused_by_name():
    net = tower()
    net["A"].config["lsp"].append({"name": "deep", "to": "198.18.0.17", "path": ["198.18.0.1%16"]})
    with pytest.raises(ConfigError, match=r'"deep": its stack is 17 labels deep'):
        net["A"].reload()


def test_an_lsp_may_have_a_lower_limit_of_its_own():
    computed = INNER | {"path": []}
    assert depths(network("A B C", lsps=[*both_ways(), computed], settle=20), "A", "C") == [2, 2]
    flat = network("A B C", lsps=[*both_ways(), computed | {"max_depth": 1}], settle=20)
    assert depths(flat, "A", "C") == [1, 1]


def test_a_stack_that_only_a_transit_router_can_see_is_too_deep_is_refused_there():
    net = tower(lsp("over", "X", "Q", "A AQ"))
    assert '(LSP "AQ") makes a stack of 17 labels, beyond the limit 16' in reason(net, "over")


def test_circular_nesting_across_two_routers_is_refused_by_name():
    lsps = [link("AC", 1, "B BD C"), link("BD", 2, "A AC D")]
    net = network("A B C D", lsps=lsps, settle=30)
    assert 'circular nesting: "AC" in 198.18.0.2%2 in 198.18.0.1%1' in reason(net, "AC")
    assert 'circular nesting: "BD" in 198.18.0.1%1 in 198.18.0.2%2' in reason(net, "BD")
    net.log.clear()
    net.run(60)
    assert len(net.log.of(Kind.PATH_ERR)) < 20


def test_a_change_that_would_nest_a_link_in_itself_is_refused():
    two_way = {"bidirectional": True}
    lsps = [link("BC", 1, "C", **two_way), link("AD", 2, "B BC D", **two_way)]
    net = network("A B C D", lsps=[*lsps, lsp("user", "B", "C", "BC", prefixes=["C"])])
    path = [str(net.address("A", "B")), "198.18.0.1%2", str(net.address("C", "D"))]
    change(net, "B", "BC", path=path, settle=0)
    without_loss(net, 20, "BC")
    assert "circular nesting" in net.lsps()["BC"]["warning"]


def test_a_link_that_does_not_exist_is_named():
    net = network("A B C D", lsps=[*both_ways(), lsp("AD", "A", "D", "AC C%43")])
    assert reason(net, "AD") == "hop 2: 198.18.0.3 has no link 43"


@pytest.mark.parametrize(
    ("lsps", "words"),
    [
        ([link("AC", 13, "B C")], "has no inverse control-plane LSP from 198.18.0.3 to 198.18.0.1"),
        (both_ways(link={"plane": "user"}), "no parallel control-plane LSP from 198.18.0.1 to"),
        (both_ways(link={"plane": "control"}), "is for the control plane only"),
    ],
)
def test_a_missing_control_plane_lsp_is_named(lsps, words):
    assert words in reason(network("A B C", lsps=[*lsps, INNER]), "inner")


def test_signalling_takes_the_control_link_and_traffic_the_user_link():
    lsps = [*both_ways(link={"plane": "user"}), INNER]
    net = network("A B C", "A X C", lsps=lsps)
    path = [str(net.address(*pair)) for pair in ("XA", "CX")]
    add(net, "A", name="control", to="${C}", path=path, link={"id": 9, "plane": "control"})
    assert links_crossed(net, "A", "C") == ["A-B", "B-C"]
    paths = [said for said in net.log.of(Kind.PATH, "A") if said.packet.labels]
    assert {said.packet.neighbor.interface for said in paths} == {"to-X"}


def test_routed_ip_may_stand_in_for_control_plane_lsps():
    lsps = [link("AC", 13, "B C", link={"plane": "user"}), INNER]
    net = network("A B C", lsps=lsps, rsvp={"routed_control": True}, routing="shortest-path")
    assert depths(net, "A", "C") == [2, 2]
    assert set(net["B"].lsps()) == {"AC"}
    unrouted = network("A B C", lsps=lsps, rsvp={"routed_control": True})
    assert "nor an IP route" in reason(unrouted, "inner")


def test_an_h_lsp_reserves_from_the_link_and_not_from_what_is_beneath_it():
    lsps = [*both_ways(bandwidth="100M"), INNER | {"bandwidth": "70M"}]
    net = network(("A B C", {"bandwidth": "1G"}), lsps=lsps)
    links = net["A"].links()
    assert (links["198.18.0.1%13"]["reserved"], links["to-B"]["reserved"]) == (70e6, 100e6)
    add(net, "A", name="more", to="${C}", path=["${A}%13"], bandwidth="40M")
    assert "link 198.18.0.1%13 lacks 40M of bandwidth" in reason(net, "more")


def test_a_link_holds_as_firmly_as_the_best_lsp_inside_it():
    net = network("A B C", lsps=[*both_ways(), INNER | {"setup_priority": 2}])
    assert net["B"].lsps()["AC"]["hold_priority"] == 2
    remove(net, "A", "inner")
    assert net["B"].lsps()["AC"]["hold_priority"] == 7


def test_everything_above_follows_a_new_label_with_no_signalling():
    lsps = [link("AB", 1, "B"), link("BA", 2, "A"), lsp("inner", "A", "B", "AB", prefixes=["B"])]
    net = network("A B", lsps=lsps)
    inner = net.lsps()["inner"]["stack"][1]
    net.log.clear()
    change(net, "A", "AB", bandwidth="5M", settle=0)
    without_loss(net, 5, "AB")
    assert net.trace("A", "B").hops == [("A-B", (net.lsps()["AB"]["out_label"], inner))]
    assert not [
        said for said in net.log.said if (hop := said.message.first(RsvpHop)) and hop.if_ids
    ]


def test_everything_above_a_failure_goes_down_and_returns_with_it():
    net = Simulation("figure1")
    net.run(1)
    net.cut("P7-P8")
    net.run(0.1)
    down = {name for name, state in states(net).items() if state == "down"}
    assert down == {"U56", "U46", "U16", "U65", "U64", "U61"}
    assert '(LSP "U46") is down: link 198.18.0.11%56 (LSP "U56") is down' in reason(net, "U16")
    net.run(300)
    net.repair("P7-P8")
    assert net.run_until(net.all_up, limit=1)
    assert net.trace("PE1", "PE6").end == "PE6"


def test_an_lsps_mtu_is_less_the_labels_beneath_it():
    net = Simulation("figure1")
    net.run(1)
    assert [net.lsps()[name]["mtu"] for name in ("U12", "U13", "U16")] == [1496, 1492, 1488]


def test_a_message_too_long_for_its_lsp_is_fragmented():
    net = network(("A B C", {"mtu": 160}), lsps=[*both_ways(), INNER])
    assert net.all_up()


def test_only_the_owners_lsps_cross_its_link():
    lsps = [*both_ways(owner="red"), INNER | {"owner": "red"}, lsp("other", "A", "C", "AC")]
    net = network("A B C", lsps=lsps)
    assert states(net)["inner"] == "up"
    assert 'is owned by "red"' in reason(net, "other")


def test_the_far_end_enforces_the_owner_too():
    def disown(attribute):
        return SessionAttribute(b"inner") if attribute.name.startswith(b"inner") else attribute

    lsps = [*both_ways(owner="red"), INNER | {"owner": "red"}]
    net = network("A B C", lsps=lsps, alter=rewriting("A", Kind.PATH, SessionAttribute, disown))
    assert 'is owned by "red"' in reason(net, "inner")
    assert net["C"].lsps()["inner"]["state"] == "down"


def test_an_owners_signalling_keeps_to_its_own_control_plane_lsp():
    own = lsp("red", "A", "C", "X C", owner="red", link={"id": 7, "plane": "control"})
    lsps = [*both_ways(), own, INNER | {"owner": "red"}, lsp("other", "A", "C", "AC")]
    net = network("A B C", "A X C", lsps=lsps, settle=60)
    by_name = {
        said.message.required(SessionAttribute).text: said.packet.neighbor.interface
        for said in net.log.of(Kind.PATH, "A")
        if said.packet.labels
    }
    assert by_name == {"inner {owner=red}": "to-X", "other": "to-B"}


def test_links_work_between_routers_whose_ids_are_their_interface_addresses():
    ids = {"A": {"router_id": "198.19.1.1"}, "B": {"router_id": "198.19.1.2"}}
    lsps = [link("AB", 1, "B"), lsp("inner", "A", "B", "AB", prefixes=["B"])]
    net = network(
        "A B", lsps=lsps, node=ids, link_policy={"accept_from": ["0.0.0.0/0"]}, settle=400
    )
    assert depths(net, "A", "B") == [2]


def test_a_link_may_end_at_any_address_of_its_egress():
    net = network("A B C", lsps=[link("CA", 31, "B A")])
    path = [str(net.address(*pair)) for pair in ("BA", "CB")]
    add(net, "A", name="AC", to="${C@B}", path=path, link={"address": "203.0.113.1"})
    add(net, "A", name="inner", to="${C}", path=["203.0.113.1"], prefixes=["${C}/32"])
    assert depths(net, "A", "C") == [2, 2]


def test_a_link_drains_before_it_is_removed():
    net = network("A B C", lsps=[*both_ways(link={"drain": 30}), INNER])
    remove(net, "A", "AC", settle=0)
    without_loss(net, 29, "AC")
    assert net.lsps()["AC"]["draining"]
    net.run(2)
    assert states(net) == {"CA": "up", "inner": "down"}


def test_nothing_is_left_when_the_links_go_first():
    net = network("A B C", lsps=[*both_ways(), INNER])
    for router, name in (("A", "AC"), ("C", "CA"), ("A", "inner")):
        remove(net, router, name, settle=10)
    assert [leftovers(router) for router in net.routers.values()] == [{}] * 3
