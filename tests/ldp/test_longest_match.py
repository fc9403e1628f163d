"""RFC 5283, section 5, sentence by sentence."""

import pytest

from hlsp.ldp.wire.labels import LabelWithdraw
from tests.ldp.rig import DISCARD, DUAL_STACK, OUTSIDE, P, Rig, via

FECS = ["192.0.2.1/32", "192.0.2.2/32", "192.0.2.200/32", "203.0.113.1/32"]
FEC = FECS[0]


def network(**config):
    """Both downstream peers have a label for every FEC: their own number."""
    rig = Rig(**{"longest_match": True} | config)
    first, second, up = rig.peer(20, "e0"), rig.peer(21, "e1"), rig.peer(22, "e2")
    for fec in FECS:
        first.map(fec, 20), second.map(fec, 21)
    rig.route("192.0.2.0/24", via(first))
    return rig, first, second, up


def outgoing(rig):
    return [next(iter((rig.swaps(fec) or {0: [None]}).values()))[0] for fec in FECS]


def test_it_is_off_by_default():
    rig = Rig()
    peer = rig.peer(20)
    rig.route("192.0.2.0/24", via(peer))
    peer.map(FEC, 20)
    assert not rig.lfib.ftn
    assert rig.binding(FEC).reason == "no exact route, and longest match is off for it"


def test_it_is_turned_on_and_off_for_all_or_by_prefix():
    rig, *_ = network()
    assert outgoing(rig) == [20, 20, 20, None]
    rig.configure(longest_match=["192.0.2.0/26"])
    assert outgoing(rig) == [20, 20, None, None]
    rig.configure(longest_match=False)
    assert outgoing(rig) == [None] * 4


@pytest.mark.parametrize(
    ("fec", "route", "match"),
    [
        ("198.51.100.0/24", "198.51.100.0/24", "exact"),
        ("198.51.100.0/25", "198.51.100.0/24", "longest"),
        ("198.51.100.255/32", "198.51.100.0/24", "longest"),
        ("198.51.100.0/24", "0.0.0.0/0", "longest"),
        ("198.51.100.0/24", "198.51.100.0/25", None),
        ("198.51.101.0/32", "198.51.100.0/24", None),
        ("2001:db8:1::1/128", "2001:db8::/32", "longest"),
        ("2001:db8::/32", "2001:db8::/48", None),
        ("2001:db8::/32", "0.0.0.0/0", None),
    ],
)
def test_a_fec_matches_a_route_that_equals_or_contains_it(fec, route, match):
    rig = Rig(longest_match=True, **DUAL_STACK)
    peer = rig.peer(20)
    peer.map(fec, 20)
    rig.route(route, via(peer))
    shown = rig.binding(fec)
    assert (shown.match, shown.route) == (match, match and route)
    assert shown.reason == (None if match else "no route contains it")
    assert rig.pushes(fec) == (match and {peer.link: (20,)})


@pytest.mark.parametrize("control", ["ordered", "independent"])
def test_the_specific_fec_is_passed_on_in_order_and_only_from_the_next_hop(control):
    rig, first, _, up = network(control=control)
    assert set(up.labels) - {P("192.0.2.0/24")} == set(map(P, FECS[:3]))
    assert (P("192.0.2.0/24") in up.labels) == (control == "independent")  # as a route of its own
    first.withdraw(FEC)
    assert [each.fecs for each in up.take(LabelWithdraw)] == [(P(FEC),)]
    assert (rig.binding(FEC).route, rig.pushes(FEC)) == ("192.0.2.0/24", None)


def test_a_better_route_takes_its_fecs_and_gives_them_back():
    rig, _, second, up = network()
    up.take()
    rig.route("192.0.2.0/26", via(second))
    assert outgoing(rig) == [21, 21, 20, None]
    rig.route("192.0.2.0/26", None)
    assert outgoing(rig) == [20, 20, 20, None]
    assert not up.inbox


def test_a_next_hop_change_moves_the_fecs_that_use_that_route():
    rig, first, second, _ = network()
    rig.route(FEC, via(first))
    rig.route("192.0.2.0/24", via(second))
    assert outgoing(rig) == [20, 21, 21, None]


@pytest.mark.parametrize("route", [None, DISCARD, OUTSIDE])
def test_with_no_usable_match_left_the_labels_are_withdrawn(route):
    rig, _, _, up = network()
    rig.route("192.0.2.0/24", route)
    assert not set(up.labels) & set(map(P, FECS))
    assert not rig.lfib.ftn


def test_a_wider_route_is_no_way_round_the_best_one():
    rig, _, _, up = network()
    rig.route("192.0.2.0/26", via(up))
    assert outgoing(rig) == [None, None, 20, None]


@pytest.mark.parametrize("present", [True, False])
def test_a_route_event_examines_just_the_fecs_beneath_it(present):
    rig, _, second, _ = network()
    rig.route("192.0.2.0/26", via(second) if present else None, settle=False)
    assert set(map(str, rig.speaker.bindings.dirty)) == {"192.0.2.0/26", *FECS[:2]}
