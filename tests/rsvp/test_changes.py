"""Make-before-break, preemption, computed paths, standbys and load sharing."""

from itertools import pairwise

import pytest

from hlsp.net import Prefix
from hlsp.rsvp.wire import ExplicitRoute, FilterSpec, Flowspec
from hlsp.rsvp.wire import MessageType as Kind
from hlsp.te.database import Source
from tests.rsvp.networks import (
    add,
    change,
    entry,
    link,
    links_crossed,
    lsp,
    network,
    reason,
    remove,
    states,
    without_loss,
)

SHORT, LONG = ["A-B", "B-C", "C-D"], ["A-B", "B-X", "X-Y", "Y-D"]
AD = lsp("AD", "A", "D", prefixes=["D"])


def diamond(*lsps, **keys):
    wide = {"bandwidth": "100M"}
    return network(("A B C D", wide), ("B X Y D", wide), lsps=lsps, **keys)


def addresses(net, routers):
    return [str(net.address(far, near)) for near, far in pairwise(routers)]


def test_a_new_path_shares_the_old_reservation_and_loses_nothing():
    net = diamond(AD | {"path": ["B", "C", "D"], "bandwidth": "80M"})
    change(net, "A", "AD", path=addresses(net, "ABXYD"), settle=0)
    without_loss(net, 1, "AD")
    assert links_crossed(net, "A", "D") == LONG
    shared = net.log.last(Kind.RESV, "B")
    assert (len(shared.all(FilterSpec)), len(shared.all(Flowspec))) == (2, 1)
    assert net["A"].links()["to-B"]["reserved"] == 80e6
    without_loss(net, 200, "AD")
    assert net["C"].lsps() == {}


def test_bandwidth_grows_into_what_it_already_holds_but_no_further():
    net = diamond(AD | {"bandwidth": "60M"})
    change(net, "A", "AD", bandwidth="90M", settle=0)
    without_loss(net, 5, "AD")
    assert net["B"].links()["to-C"]["reserved"] == 90e6
    change(net, "A", "AD", bandwidth="110M", settle=0)
    without_loss(net, 60, "AD")
    row = net.lsps()["AD"]
    assert row["bandwidth"] == 90e6
    assert "110M of bandwidth" in row["warning"]
    change(net, "A", "AD", bandwidth="90M")
    assert (net.lsps()["AD"]["warning"], net.lsps()["AD"]["lsp_id"]) == (None, row["lsp_id"])


def test_fixed_filter_does_not_share():
    net = diamond(AD | {"path": ["B", "C", "D"], "bandwidth": "60M", "style": "ff"})
    change(net, "A", "AD", bandwidth="70M")
    assert "lacks 70M" in net.lsps()["AD"]["warning"]


@pytest.mark.parametrize("level", ["AD", "AE"])
def test_rerouting_any_level_leaves_those_above_undisturbed(level):
    two_way = {"bidirectional": True}
    lsps = [link("AD", 1, "B C D", **two_way), link("AD2", 2, "B X Y D", **two_way)]
    lsps += [link("AE", 3, "AD E", **two_way), lsp("top", "A", "E", "AE", prefixes=["E"])]
    lsps += [lsp("back", "E", "A", "E%1000000", prefixes=["A"])]
    net = network("A B C D E", "B X Y D", lsps=lsps)
    before = net.lsps()["top"]
    paths = {"AD": addresses(net, "ABXYD"), "AE": ["198.18.0.1%2", str(net.address("E", "D"))]}
    change(net, "A", level, path=paths[level], settle=0)
    without_loss(net, 10, "AE", "EA")
    assert links_crossed(net, "A", "E") == [*LONG, "D-E"]
    assert links_crossed(net, "E", "A") == [*LONG, "D-E"][::-1]
    assert [net.lsps()["top"][key] for key in ("lsp_id", "out_label")] == [1, before["out_label"]]


def test_a_reload_signals_only_what_changed_whatever_the_order():
    net = diamond(AD, lsp("AC", "A", "C"), settle=100)
    net.log.clear()
    net["A"].config["lsp"].reverse()
    entry(net["A"], "AD")["prefixes"].append("203.0.113.0/24")
    net["A"].reload()
    net.run(5)
    assert net.log.kinds() <= {Kind.HELLO, Kind.SREFRESH, Kind.ACK}
    assert Prefix.parse("203.0.113.0/24") in net["A"].lfib.ftn


def test_a_new_destination_is_a_new_lsp():
    net = diamond(AD)
    change(net, "A", "AD", to=str(net.address("C")))
    assert (net["C"].lsps()["AD"]["role"], net["D"].lsps()) == ("egress", {})


def test_a_new_egress_label_loses_nothing():
    net = diamond(AD)
    for kind in ("implicit-null", "real", "explicit-null"):
        net["D"].config["rsvp"] = {"egress_label": kind}
        net["D"].reload()
        without_loss(net, 5, "AD")
    assert not net["D"].lfib.labels.owners


def test_a_better_priority_preempts_the_worst_and_no_more():
    fixed = {"path": ["B", "C"], "bandwidth": "40M"}
    lsps = [
        lsp(name, "A", "C", setup_priority=p) | fixed for name, p in (("low", 6), ("middle", 4))
    ]
    net = diamond(*lsps)
    add(net, "B", name="high", to="${C}", path=["${C@B}"], bandwidth="50M", setup_priority=1)
    assert states(net) == {"low": "down", "middle": "up", "high": "up"}
    net.run(100)
    assert "preempted (error 2/5)" in reason(net, "low")
    remove(net, "B", "high", settle=0.2)
    assert net.all_up()


def test_a_holding_priority_protects_beyond_the_setup_priority():
    net = diamond(lsp("firm", "A", "B", "B", bandwidth="80M", setup_priority=7, hold_priority=0))
    add(net, "A", name="keen", to="${B}", path=["${B@A}"], bandwidth="80M", setup_priority=0)
    assert states(net) == {"firm": "up", "keen": "down"}


def test_a_preempted_lsp_with_a_computed_path_finds_another():
    net = diamond(AD | {"bandwidth": "60M"})
    add(net, "C", name="high", to="${D}", path=["${D@C}"], bandwidth="60M", setup_priority=0)
    assert links_crossed(net, "A", "D") == LONG


def test_less_bandwidth_on_an_interface_sheds_the_worst_lsps():
    net = diamond(*(lsp(f"p{p}", "A", "B", "B", bandwidth="40M", setup_priority=p) for p in (5, 2)))
    net["A"].config["interface"][0]["bandwidth"] = "50M"
    net["A"].reload()
    net.run(1)
    assert states(net) == {"p5": "down", "p2": "up"}


def test_a_computed_path_goes_round_a_failure_and_returns_without_loss():
    net = diamond(AD)
    assert links_crossed(net, "A", "D") == SHORT
    net.cut("C-D")
    net.run(0.1)
    assert links_crossed(net, "A", "D") == LONG
    without_loss(net, 100, "AD")
    net.repair("C-D")
    without_loss(net, 300, "AD")
    assert links_crossed(net, "A", "D") == SHORT


def test_an_lsp_that_came_up_by_the_ip_routes_is_computed_once_the_links_are_learnt():
    net = diamond(AD, ted=False, routing="shortest-path")
    assert links_crossed(net, "A", "D") == SHORT
    known = [each for each in net.physical_links if each.remote_router != net.address("C")]
    net["A"].teds.default.learn(Source.OSPF, known)
    net["A"].advance()
    without_loss(net, 5, "AD")
    assert links_crossed(net, "A", "D") == LONG


def test_reoptimising_can_be_turned_off():
    net = diamond(AD, rsvp={"reoptimize": False})
    net.cut("C-D")
    net.run(1)
    net.repair("C-D")
    net.run(400)
    assert links_crossed(net, "A", "D") == LONG


def test_a_computed_path_goes_round_a_router_that_does_not_answer():
    net = diamond(AD, start=False)
    for name in "ABXYD":
        net[name].start()
    assert net.run_until(net.all_up, limit=10)
    assert links_crossed(net, "A", "D") == LONG


def test_with_every_path_refused_it_waits_quietly_for_any_to_open():
    net = diamond(AD)
    net.cut("C-D")
    net.cut("Y-D")
    net.run(60)
    net.log.clear()
    net.run(300)
    assert len(net.log.of(Kind.PATH, "A")) < 100
    net.repair("Y-D")
    assert net.run_until(net.all_up, limit=35)


def test_a_transit_router_expands_a_loose_hop_and_cranks_back_itself():
    net = diamond(AD | {"path": ["B", "D loose"]})
    assert len(net.log.last(Kind.PATH, "B").required(ExplicitRoute).subobjects) == 2
    net.cut("C-D")
    net.run(0.1)
    assert links_crossed(net, "A", "D") == LONG


def test_hop_by_hop_sends_no_explicit_route():
    lsps = [link("AC", 1, "B C", bidirectional=True), link("CE", 2, "D E", bidirectional=True)]
    net = network("A B C D E", lsps=lsps)
    net.log.clear()
    add(net, "A", name="AE", to="${E}", hop_by_hop=True, prefixes=["${E}/32"])
    assert [len(stack) for _, stack in net.trace("A", "E").hops] == [2, 2, 2, 2]
    assert not any(said.message.first(ExplicitRoute) for said in net.log.of(Kind.PATH))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bandwidth": "200M"}, "has 200M of bandwidth at priority 7"),
        ({"include_all": [4]}, "includes all of the colours [4]"),
        ({"avoid": ["B"]}, "avoids 198.18.0.2"),
    ],
)
def test_a_constraint_that_cannot_be_met_is_named(keys, words):
    assert words in reason(diamond(AD | keys), "AD")


def test_lsps_to_one_prefix_share_it_by_weight_and_by_dscp():
    both = [AD | {"weight": 3}, AD | {"name": "long", "avoid": ["C"]}]
    net = diamond(*both, AD | {"name": "voice", "dscp": [46]})
    prefix = Prefix.of(net.address("D"))
    shares = [(each.weight, set(each.dscp)) for each in net["A"].lfib.ftn[prefix].nhlfes]
    assert shares == [(3, set()), (1, set()), (1, {46})]
    assert links_crossed(net, "A", "D", choice=1) == LONG


def protected():
    """The primary's link is private to B, and two levels above the wire that it shares with X."""
    two_way = {"bidirectional": True}
    lsps = [link("BD", 1, "C D", **two_way), link("BD2", 2, "BD", **two_way)]
    lsps += [lsp("primary", "A", "D", "B BD2", prefixes=["D"])]
    lsps += [lsp("standby", "A", "D", standby_for="primary")]
    return network("A B C D", "A X C", ("A Y D", {"metric": 100}), lsps=lsps, settle=10)


def test_a_standby_avoids_the_physical_links_of_its_primary_at_any_depth():
    net = protected()
    assert net.lsps()["standby"]["interface"] == "to-Y"
    assert links_crossed(net, "A", "D") == SHORT


def test_a_standby_takes_over_and_hands_back():
    net = protected()
    net.cut("C-D")
    net.run(0.01)
    assert links_crossed(net, "A", "D") == ["A-Y", "Y-D"]
    assert net.lsps()["standby"]["active"]
    net.repair("C-D")
    without_loss(net, 5, "AD")
    assert links_crossed(net, "A", "D") == SHORT


def test_a_standby_with_no_way_round_says_so():
    net = diamond(AD, lsp("standby", "A", "D", standby_for="AD"))
    row = net.lsps()["standby"]
    assert "avoids the physical links" in (row["reason"] or row["warning"])
