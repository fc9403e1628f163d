from ipaddress import ip_interface

import pytest
from msgspec.structs import replace

from hlsp.ldp.next_hops import LspLink
from hlsp.ldp.wire.addresses import AddressMessage, AddressWithdraw
from hlsp.ldp.wire.fec import Wildcard
from hlsp.ldp.wire.labels import LabelAbort, LabelMapping, LabelRelease, LabelRequest, LabelWithdraw
from hlsp.ldp.wire.session import Notification
from hlsp.ldp.wire.status import Status
from hlsp.mpls.entries import Neighbor, Nhlfe, Owner, Tunnel
from hlsp.routing import Route, RouteKind
from tests.ldp.rig import DISCARD, DUAL_STACK, LOCAL, OUTSIDE, P, Rig, via

FEC = "192.0.2.1/32"


def chain(**config):
    """A router whose route to FEC leads to `down`."""
    rig = Rig(**config)
    down, up = rig.peer(20, "e0"), rig.peer(21, "e1")
    rig.route(FEC, via(down))
    down.take(), up.take()
    return rig, down, up


def test_ordered_control_advertises_only_while_the_next_hop_does():
    rig, down, up = chain()
    up.map(FEC, 21)
    assert (up.labels, rig.binding(FEC).reason) == ({}, "its next hop has given no label")
    down.map(FEC, 20)
    assert rig.lfib.ilm[up.labels[P(FEC)]].nhlfes == (Nhlfe((20,), down.link),)
    assert rig.pushes(FEC) == {down.link: (20,)}
    down.withdraw(FEC, 20)
    assert [(m.fecs, m.label) for m in down.take(LabelRelease)] == [((P(FEC),), 20)]
    assert (up.labels, rig.lfib.ilm, rig.lfib.ftn, rig.lfib.labels.owners) == ({}, {}, {}, {})


def test_independent_control_keeps_its_label_and_never_uncovers_an_inner_one():
    rig, down, up = chain(control="independent")
    label = up.labels[P(FEC)]
    down.map(FEC, 20)
    assert rig.swaps(FEC) == {down.link: (20,)}
    down.withdraw(FEC)
    assert up.labels == {P(FEC): label}
    assert (rig.lfib.ilm[label].nhlfes, rig.lfib.ilm[label].bottom_only) == ((), True)


def test_a_route_out_of_the_ldp_network_gets_a_real_label_that_must_be_the_bottom_one():
    rig, _, up = chain()
    rig.route(FEC, OUTSIDE)
    assert rig.lfib.ilm[up.labels[P(FEC)]].bottom_only
    assert rig.binding(FEC).egress


@pytest.mark.parametrize(("null", "labels"), [("implicit-null", [3, 3]), ("explicit-null", [0, 2])])
def test_the_egress_advertises_its_null(null, labels):
    rig = Rig(egress_label=null, **DUAL_STACK)
    rig.route(FEC, LOCAL)
    rig.route("2001:db8:1::/64", Route(RouteKind.CONNECTED, interface="e3"))
    assert list(rig.speaker.bindings.local.bound.values()) == labels
    assert not rig.lfib.ilm


@pytest.mark.parametrize(("label", "swaps", "pushes"), [(3, (), None), (0, (0,), (0,))])
def test_a_null_from_the_next_hop_pops_or_is_pushed(label, swaps, pushes):
    rig, down, _ = chain()
    down.map(FEC, label)
    assert rig.swaps(FEC) == {down.link: swaps}
    assert rig.pushes(FEC) == (pushes and {down.link: pushes})


@pytest.mark.parametrize(
    ("fec", "route"),
    [("0.0.0.0/0", OUTSIDE), ("169.254.0.0/16", LOCAL), ("198.19.0.10/32", LOCAL), (FEC, DISCARD)],
)
def test_what_is_not_originated(fec, route):
    rig = Rig()
    rig.route(fec, route)
    assert not rig.peer(20).labels


def test_a_retained_label_is_used_at_once_when_the_route_moves_and_nobody_is_told():
    rig, down, up = chain()
    spare = rig.peer(22, "e2")
    down.map(FEC, 20), spare.map(FEC, 22), up.take()
    rig.route(FEC, via(spare))
    assert rig.swaps(FEC) == rig.pushes(FEC) == {spare.link: (22,)}
    assert not up.inbox
    assert [each.reason for each in rig.binding(FEC).remote] == ["not the next hop", None]


def test_equal_cost_next_hops_are_those_that_gave_a_label():
    rig, first, second = chain()
    rig.route(FEC, via(first, second))
    first.map(FEC, 20)
    assert rig.swaps(FEC) == {first.link: (20,)}
    second.map(FEC, 3)
    assert rig.swaps(FEC) == rig.pushes(FEC) == {first.link: (20,), second.link: ()}


def test_a_label_is_not_used_over_an_interface_that_has_no_adjacency_with_its_peer():
    rig, down, _ = chain()
    elsewhere = Neighbor("e2", ip_interface("198.19.2.20").ip)
    down.send(AddressMessage(4, (elsewhere.address,)), LabelMapping((P(FEC),), 20))
    rig.route(FEC, Route(next_hops=(elsewhere,)))
    assert rig.binding(FEC).reason == "its next hop is no LDP peer on that link"
    assert not rig.lfib.ftn


def test_a_neighbour_on_an_unnumbered_link_is_the_egress_for_its_own_address():
    rig, down, up = chain()
    fec = str(down.transport)
    rig.route(fec, Route(RouteKind.CONNECTED, interface="e0"))
    assert not up.labels
    down.send(AddressMessage(4, (down.transport,)), LabelMapping((P(fec),), 3))
    assert rig.swaps(fec) == {Neighbor("e0", down.transport): ()}


def test_the_label_follows_a_next_hop_address_from_one_peer_to_another():
    rig = Rig()
    first, second = rig.peer(20), rig.peer(21)
    rig.route(FEC, via(first))
    second.send(AddressMessage(4, (first.address,)), LabelMapping((P(FEC),), 21))
    first.send(AddressWithdraw(4, (first.address,)))
    assert rig.pushes(FEC) == {first.link: (21,)}


def test_addresses_are_advertised_and_withdrawn_as_they_change():
    rig, peer, _ = chain()
    rig.interfaces["e3"] = replace(rig.interfaces["e3"], addresses=(ip_interface("192.0.2.9/24"),))
    rig.speaker.interfaces_changed(rig.now)
    rig.settle()
    told = [(type(m), *map(str, m.addresses)) for m in peer.take(AddressMessage, AddressWithdraw)]
    assert told == [(AddressMessage, "192.0.2.9"), (AddressWithdraw, "198.19.3.10")]


def test_a_new_label_replaces_the_old_which_is_released():
    rig, down, _ = chain()
    down.map(FEC, 20), down.map(FEC, 30)
    assert [release.label for release in down.take(LabelRelease)] == [20]
    down.withdraw(FEC, 20)
    assert rig.swaps(FEC) == {down.link: (30,)}


@pytest.mark.parametrize(
    ("withdraw", "left"),
    [
        (LabelWithdraw((Wildcard(),)), 0),
        (LabelWithdraw((Wildcard(),), 20), 1),
        (LabelWithdraw((Wildcard(6),)), 3),
        (LabelWithdraw((P("192.0.2.1"), P("192.0.2.3"))), 1),
    ],
)
def test_a_withdraw_may_name_many_fecs(withdraw, left):
    _, down, _ = chain()
    down.map("192.0.2.1", 20), down.map("192.0.2.2", 20), down.map("192.0.2.3", 30)
    down.send(withdraw)
    assert down.view.labels_received == left


@pytest.mark.parametrize(("fec", "label"), [(FEC, 7), ("224.0.0.0/24", 16), ("2001:db8::/32", 16)])
def test_an_unusable_mapping_is_not_kept(fec, label):
    _, down, _ = chain()
    down.map(fec, label)
    assert (down.up, down.view.labels_received) == (True, 0)


def test_a_flapping_fec_keeps_its_label_and_no_other_gets_it_soon():
    rig, down, up = chain(labels=range(16, 17))
    for _ in range(3):
        down.map(FEC, 20)
        assert up.labels == {P(FEC): 16}
        down.withdraw(FEC)
    rig.route("192.0.2.2/32", OUTSIDE)
    rig.wait(170)
    assert not up.labels
    rig.wait(20)
    assert up.labels == {P("192.0.2.2/32"): 16}


def test_a_request_is_answered_with_its_id_once_the_next_hop_has_answered():
    _, down, up = chain()
    up.send(LabelRequest((P(FEC),), id=7))
    assert not up.inbox
    down.map(FEC, 20)
    assert [mapping.request_id for mapping in up.take(LabelMapping)] == [7]


def test_a_request_with_no_route_or_from_the_next_hop_is_refused():
    _, down, up = chain()
    up.send(LabelRequest((P("192.0.2.2"),)))
    down.send(LabelRequest((P(FEC),)))
    assert (up.statuses(), down.statuses()) == ([Status.NO_ROUTE], [Status.LOOP_DETECTED])


def test_a_waiting_request_is_refused_when_its_route_goes():
    rig, _, up = chain()
    up.send(LabelRequest((P(FEC),)))
    rig.route(FEC, None)
    assert up.statuses() == [Status.NO_ROUTE]


def test_only_a_waiting_request_can_be_aborted():
    _, down, up = chain()
    up.send(LabelRequest((P(FEC),), id=7), LabelAbort((P(FEC),), request_id=6))
    assert not up.inbox
    up.send(LabelAbort((P(FEC),), request_id=7))
    [answer] = up.take(Notification)
    assert (answer.status, answer.request_id) == (Status.LABEL_REQUEST_ABORTED, 7)
    down.map(FEC, 20)
    up.send(LabelAbort((P(FEC),), request_id=7))
    assert [(type(each), each.request_id) for each in up.inbox] == [(LabelMapping, None)]


def test_a_released_label_is_not_withdrawn_and_a_wildcard_request_brings_it_back():
    rig, down, up = chain()
    down.map(FEC, 20)
    up.send(LabelRelease((P(FEC),), up.labels.pop(P(FEC))))
    assert up.view.labels_advertised == 0
    up.send(LabelRequest((Wildcard(4),)))
    assert (list(up.labels), up.statuses()) == ([P(FEC)], [Status.END_OF_LIB])
    up.send(LabelRelease((Wildcard(),)))
    rig.route(FEC, None)
    assert not up.inbox


def test_a_late_release_does_not_cancel_the_mapping_that_followed_its_withdraw():
    _, down, up = chain()
    up.releases = False
    down.map(FEC, 20), down.withdraw(FEC), down.map(FEC, 20)
    up.send(LabelRelease((P(FEC),), up.labels[P(FEC)]))
    down.withdraw(FEC)
    assert not up.labels


def test_filters_apply_on_reload_with_no_session_reset():
    rig, down, up = chain()
    rig.route("198.18.0.10", LOCAL)
    down.map(FEC, 20)
    own = P("198.18.0.10")
    rig.configure(originate=["not 198.18.0.0/24"])
    assert list(up.labels) == [P(FEC)]
    rig.configure(originate=True, advertise=["198.18.0.0/24 ge 32"])
    assert (list(up.labels), rig.pushes(FEC)) == ([own], {down.link: (20,)})
    rig.configure(advertise=True, neighbor=[{"lsr_id": "198.18.0.21", "advertise": False}])
    assert (up.labels, set(down.labels)) == ({}, {own, P(FEC)})
    rig.configure(neighbor=[{"lsr_id": "198.18.0.20", "accept": ["not 192.0.2.0/24"]}])
    assert (list(up.labels), rig.pushes(FEC)) == ([own], None)
    assert rig.binding(FEC).reason == "the next hop's label is refused by `accept`"
    rig.configure(neighbor=[])
    assert set(up.labels) == {own, P(FEC)}
    assert rig.counters["sessions_opened"] == 2


def test_a_reload_that_changes_nothing_does_nothing():
    rig, down, _ = chain()
    down.map(FEC, 20)
    rig.lfib.take_changes(), rig.actions.clear()
    rig.configure()
    assert (rig.actions, bool(rig.lfib.take_changes())) == ([], False)


def test_turning_ldp_off_leaves_nothing():
    rig, down, _ = chain()
    down.map(FEC, 20)
    rig.route("192.0.2.2", OUTSIDE)
    rig.configure(enabled=frozenset())
    assert down.statuses() == [Status.SHUTDOWN]
    assert (rig.lfib.ilm, rig.lfib.ftn, rig.speaker.bindings.fecs()) == ({}, {}, set())


def test_labels_past_the_limit_are_released_and_asked_for_again_when_it_is_raised():
    rig, down, other = chain(limits={"fecs": 2})
    for n in range(5):
        down.map(f"192.0.2.{n}", 20 + n)
    other.map(FEC, 16)
    assert [release.label for release in down.take(LabelRelease)] == [22, 23, 24]
    assert (rig.counters["mappings_over_limit"], other.view.labels_received) == (3, 1)
    rig.configure(limits={"fecs": 10})
    assert [request.fecs for request in down.take(LabelRequest)] == [(Wildcard(4),)]


def test_running_out_of_labels_is_an_error_on_that_fec_alone():
    rig, down, up = chain(labels=range(16, 17))
    rig.route("192.0.2.2", OUTSIDE)
    down.map(FEC, 20)
    assert "no label is free" in rig.binding(FEC).reason
    assert rig.pushes(FEC) == {down.link: (20,)}
    up.send(LabelRequest((P(FEC),)))
    assert up.statuses() == [Status.NO_LABEL_RESOURCES]
    rig.route("192.0.2.2", None)
    rig.wait(190)
    assert (up.labels, up.statuses()) == ({P(FEC): 16}, [Status.LABEL_RESOURCES_AVAILABLE])


def test_a_full_prefix_table_leaves_transit_working_and_is_tried_again():
    rig, down, _ = chain(prefixes=1)
    rig.route("192.0.2.2", via(down))
    down.map("192.0.2.2", 22), down.map(FEC, 20)
    assert "prefix table is full" in rig.binding(FEC).reason
    assert rig.swaps(FEC) == {down.link: (20,)}
    down.withdraw("192.0.2.2")
    rig.wait(6)
    assert rig.pushes(FEC) == {down.link: (20,)}


def over_lsp(**link):
    rig = Rig(targeted=["198.18.0.30"], longest_match=True)
    far, near = rig.peer(30, None), rig.peer(20)
    rig.lfib.set_tunnel(Tunnel("lower"), Nhlfe((100,), near.link))
    rig.lfib.set_tunnel(Tunnel("upper"), Nhlfe((200,), Tunnel("lower")))
    rig.speaker.set_lsp_links([LspLink(Tunnel("upper"), far.id.lsr_id, **link)])
    far.map(FEC, 300), near.map(FEC, 20)
    return rig, near


def stack(rig):
    entry = rig.lfib.ftn[P(FEC)]
    return entry.owner, rig.lfib.resolve_nhlfe(entry.nhlfes[0]).labels


@pytest.mark.parametrize("prefix", [FEC, "192.0.2.0/24"])
def test_the_far_ends_label_is_nested_in_an_lsp_that_has_the_prefix(prefix):
    rig, near = over_lsp(prefixes=(P(prefix),))
    rig.route(prefix, via(near))
    assert stack(rig) == (Owner.LDP_OVER_RSVP, (100, 200, 300))
    rig.speaker.set_lsp_links([])
    rig.settle()
    assert stack(rig) == (Owner.LDP, (20,))


def test_the_far_ends_label_is_nested_where_a_route_leads_through_the_lsps_interface():
    rig, _ = over_lsp(port="hl-upper")
    rig.route(FEC, Route(RouteKind.CONNECTED, interface="hl-upper"))
    assert stack(rig) == (Owner.LDP_OVER_RSVP, (100, 200, 300))


def test_a_targeted_peers_label_is_never_sent_bare_to_the_next_router():
    rig, near = over_lsp()
    near.withdraw(FEC)
    rig.route(FEC, via(near))
    assert (rig.lfib.ftn, rig.lfib.ilm) == ({}, {})
