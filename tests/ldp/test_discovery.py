from ipaddress import ip_address

import pytest
from msgspec.structs import replace

from hlsp.ldp.actions import Channel, SetKey, SetMinimumTtl
from hlsp.ldp.wire.addresses import AddressMessage
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.session import KeepAlive
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import U_BIT, Tlv
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner
from hlsp.routing import Route
from tests.ldp.rig import DUAL_STACK, LOCAL, ROUTER, P, Peer, Rig, via

LINK_LOCAL = ip_address("fe80::20")
V6 = ip_address("2001:db8::20")


def sent_on(rig, interface):
    return [hello for channel, hello in rig.hellos() if channel.interface == interface]


def test_link_hellos_go_three_times_a_hold_time_on_enabled_interfaces_alone():
    rig = Rig()
    rig.wait(1)
    rig.actions.clear()
    rig.wait(30)
    assert {channel.interface for channel, _ in rig.hellos()} == {"e0", "e1", "e2"}
    hellos = sent_on(rig, "e0")
    assert len(hellos) == 6
    assert (hellos[0].hold_time, hellos[0].transport_v4, hellos[0].gtsm) == (15, ROUTER, True)


def test_the_smaller_hold_time_sets_both_the_pace_and_the_expiry():
    rig = Rig()
    peer = Peer(rig, 20)
    peer.greeting.hold_time = 3
    peer.open()
    rig.actions.clear()
    rig.wait(10)
    assert len(sent_on(rig, "e0")) >= 10
    peer.says_hello = False
    rig.wait(2.9)
    assert peer.up
    rig.wait(0.2)
    assert peer.statuses()[-1] == Status.HOLD_TIMER_EXPIRED
    assert peer.view is None


@pytest.mark.parametrize("proposed", [0, 0xFFFF])
def test_a_default_or_infinite_hold_time_gives_way_to_ours(proposed):
    peer = Peer(Rig(), 20)
    peer.hello(replace(peer.greeting, hold_time=proposed))
    assert peer.view.adjacencies[0].hold_time == 15


def test_a_session_lasts_until_its_last_adjacency_goes():
    rig = Rig()
    peer, twin = rig.peer(20, "e0"), Peer(rig, 20, "e1")
    twin.hello()
    for name, alive in (("e0", True), ("e1", False)):
        rig.interfaces[name] = replace(rig.interfaces[name], up=False)
        rig.speaker.interfaces_changed(rig.now)
        rig.settle()
        assert peer.up is alive


def test_targeted_hellos_are_answered_only_where_that_is_configured():
    rig = Rig(accept_targeted=["198.18.0.20/32"])
    welcome, stranger = rig.peer(20, None), Peer(rig, 21, None)
    stranger.hello()
    assert stranger.view is None
    assert rig.counters["hellos_not_accepted"] == 1
    assert {channel.target for channel, _ in rig.hellos()} == {None, welcome.address}
    assert [(hello.targeted, hello.request) for hello in sent_on(rig, None)] == [(True, False)]

    welcome.says_hello = False
    rig.wait(20)
    rig.actions.clear()
    rig.wait(60)
    assert not sent_on(rig, None)


def test_a_targeted_peer_is_asked_for_hellos_until_it_is_unconfigured():
    rig = Rig(targeted=["198.18.0.20"])
    channel, hello = rig.hellos()[-1]
    assert channel == Channel(4, None, ip_address("198.18.0.20"))
    assert (hello.targeted, hello.request, hello.hold_time) == (True, True, 45)
    peer = rig.peer(20, None)
    rig.configure(targeted=[])
    assert peer.statuses()[-1] == Status.SHUTDOWN


def test_targeted_hellos_come_sooner_for_a_while_after_a_session_is_lost():
    rig = Rig(targeted=["198.18.0.20"])
    peer = Peer(rig, 20, None)
    peer.greeting.hold_time = 45
    peer.open()
    rig.wait(100)
    rig.actions.clear()
    peer.hang_up()
    rig.wait(9)
    assert len(sent_on(rig, None)) == 5
    rig.wait(60)
    assert len(sent_on(rig, None)) == 9


@pytest.mark.parametrize(
    ("sender", "message", "counter"),
    [
        (20, Hello(15, targeted=True), "hellos_malformed"),
        (20, KeepAlive(), "hellos_malformed"),
        (20, Hello(15, transport_v4=ip_address("224.0.0.5")), "hellos_malformed"),
        (20, Hello(15, extra=(Tlv(0x3000, b""),)), "hellos_malformed"),
        (20, Hello(15, transport_v4=ROUTER), "hellos_with_own_id"),
        (10, Hello(15), "hellos_with_own_id"),
    ],
)
def test_a_wrong_hello_is_counted_and_forms_nothing(sender, message, counter):
    rig = Rig()
    Peer(rig, sender).hello(message)
    assert rig.counters[counter] == 1
    assert not rig.speaker.peers.by_id


def test_a_hello_with_no_transport_address_offers_its_source():
    peer = Peer(Rig(), 20)
    peer.hello(Hello(15, extra=(Tlv(0x3000, b"", U_BIT),)))
    assert peer.view.transport_address == "198.19.0.20"


def test_another_router_cannot_take_over_a_peers_id_or_transport_address():
    rig = Rig()
    peer, other = rig.peer(20), Peer(rig, 21)
    peer.hello(other.greeting, source=other.address)
    other.hello(peer.greeting)
    assert rig.counters["hellos_conflicting"] == 2
    assert peer.up
    assert other.view is None


def test_past_the_session_limit_a_newcomer_is_refused_and_the_others_carry_on():
    rig = Rig(limits={"sessions": 2})
    peers, late = [rig.peer(20), rig.peer(21)], Peer(rig, 22)
    rig.wait(60)
    assert late.view is None
    assert rig.counters["sessions_over_limit"] == 60
    assert all(peer.up for peer in peers)


def test_a_flood_of_hellos_costs_a_neighbour_on_the_same_link_nothing():
    rig = Rig(limits={"hello_rate": 10})
    peer = rig.peer(20)
    for _ in range(40):
        rig.now += 1
        for n in range(50):
            rig.speaker.receive_hello("e0", ip_address(f"203.0.113.{n}"), b"junk", rig.now)
        peer.tick()
    assert peer.up
    assert rig.counters["hellos_over_rate"] == 40 * 40


def minimum_ttls(rig):
    return [action.ttl for action in rig.actions if isinstance(action, SetMinimumTtl)]


@pytest.mark.parametrize(
    ("config", "offered", "expected"),
    [
        ({}, True, [255]),
        ({}, False, []),
        ({"ttl_security": False}, True, []),
        ({"neighbor": [{"lsr_id": "198.18.0.20", "ttl_security": False}]}, True, []),
        ({"egress_label": "explicit-null"}, True, [254]),
    ],
)
def test_ttl_security_is_enforced_when_both_ends_offer_it(config, offered, expected):
    rig = Rig(**config)
    peer = Peer(rig, 20)
    peer.greeting.gtsm = offered
    peer.open()
    assert minimum_ttls(rig) == expected


def test_a_targeted_adjacency_lifts_ttl_security():
    rig = Rig(accept_targeted=True)
    peer = Peer(rig, 20)
    peer.greeting.gtsm = True
    peer.open()
    Peer(rig, 20, None).hello()
    assert minimum_ttls(rig) == [255, 0]


def test_ttl_security_is_given_up_while_the_route_to_a_neighbour_is_not_direct():
    rig = Rig()
    peer, other = Peer(rig, 20), Peer(rig, 21, "e1")
    peer.greeting.gtsm = True
    rig.route("198.18.0.0/24", via(peer))
    peer.open()
    rig.route("198.18.0.0/24", via(peer, other))
    rig.wait(2)
    assert (minimum_ttls(rig), sent_on(rig, "e0")[-1].gtsm) == ([255, 0], False)
    rig.route("198.18.0.20", via(peer))
    rig.wait(2)
    assert (minimum_ttls(rig), sent_on(rig, "e0")[-1].gtsm) == ([255, 0], True)


def test_ttl_security_is_given_up_while_another_lsp_takes_the_neighbours_address():
    rig = Rig()
    peer = Peer(rig, 20)
    peer.greeting.gtsm = True
    rig.route("198.18.0.20", via(peer))
    peer.open()
    rig.lfib.bind(P("198.18.0.20"), Entry((Nhlfe((16,), peer.link),), Owner.RSVP))
    rig.wait(2)
    assert (minimum_ttls(rig), sent_on(rig, "e0")[-1].gtsm) == ([255, 0], False)


def test_a_hello_that_is_a_whole_interval_late_is_counted():
    rig = Rig()
    for pause, skipped in ((1, 0), (9, 0), (10, 3)):
        rig.now += pause
        rig.settle()
        assert rig.counters["hellos_skipped"] == skipped


def test_a_peer_gives_up_ttl_security_with_no_reset():
    rig = Rig()
    peer = Peer(rig, 20)
    peer.greeting.gtsm = True
    peer.open()
    peer.hello(replace(peer.greeting, gtsm=False))
    assert (minimum_ttls(rig), peer.up) == ([255, 0], True)


def test_a_key_is_set_before_connecting_and_a_new_one_resets_only_its_session():
    rig = Rig(password="common", neighbor=[{"lsr_id": "198.18.0.2", "password": "own"}])
    changed, other = rig.peer(2), rig.peer(3)

    def keys():
        found = (action for action in rig.actions if isinstance(action, SetKey))
        return {each.address: each.key and each.key.get_secret_value() for each in found}

    assert keys() == {changed.transport: "own", other.transport: "common"}
    rig.configure(neighbor=[])
    assert keys() == {changed.transport: "common", other.transport: "common"}
    assert (changed.up, other.up) == (False, True)


def ipv6_peer(rig, dual_stack):
    peer = Peer(rig, 20)
    peer.transport, peer.address = V6, LINK_LOCAL
    peer.greeting = Hello(15, transport_v6=V6, dual_stack=dual_stack)
    return peer


@pytest.mark.parametrize(
    ("make", "versions"),
    [
        (lambda rig: Peer(rig, 20), {4}),
        (lambda rig: ipv6_peer(rig, None), {6}),
        (lambda rig: ipv6_peer(rig, 6), {4, 6}),
    ],
    ids=["ipv4", "ipv6", "both"],
)
def test_a_peer_hears_only_of_the_families_that_it_runs(make, versions):
    rig = Rig(**DUAL_STACK)
    rig.route("198.18.0.10", LOCAL)
    rig.route("2001:db8::10", LOCAL)
    peer = make(rig)
    peer.open()
    assert {fec.version for fec in peer.labels} == versions
    assert {message.version for message in peer.take(AddressMessage)} == versions


def test_each_family_has_its_own_hello_and_ipv6_goes_first():
    first, second = sent_on(Rig(**DUAL_STACK), "e0")
    assert (first.transport_v4, str(first.transport_v6)) == (None, "2001:db8::10")
    assert (second.transport_v4, second.transport_v6) == (ROUTER, None)
    assert first.dual_stack == second.dual_stack == 6


def test_a_dual_stack_session_waits_for_a_hello_of_the_preferred_family():
    rig = Rig(**DUAL_STACK)
    peer = Peer(rig, 2)
    peer.hello(replace(peer.greeting, dual_stack=6))
    assert not peer.connects_seen
    assert "prefers IPv6" in peer.view.reason


@pytest.mark.parametrize(
    ("greeting", "source", "status"),
    [
        (Hello(15, transport_v6=V6, dual_stack=4), None, Status.TRANSPORT_CONNECTION_MISMATCH),
        (Hello(15), ip_address("198.19.0.20"), Status.DUAL_STACK_NONCOMPLIANCE),
    ],
)
def test_hellos_that_disagree_on_the_transport_end_the_session(greeting, source, status):
    peer = ipv6_peer(Rig(**DUAL_STACK), 6)
    peer.open()
    peer.hello(greeting, source)
    assert peer.statuses()[-1] == status


def test_two_peers_with_one_link_local_address_are_told_apart_by_interface():
    rig = Rig(**DUAL_STACK)
    for number, interface in ((20, "e0"), (21, "e1")):
        peer = Peer(rig, number, interface)
        peer.transport, peer.address = ip_address(f"2001:db8::{number}"), LINK_LOCAL
        peer.greeting = Hello(15, transport_v6=peer.transport, dual_stack=6)
        peer.open()
        peer.map("2001:db8:f::/48", number)
    rig.route("2001:db8:f::/48", Route(next_hops=(Neighbor("e1", LINK_LOCAL),)))
    assert rig.pushes("2001:db8:f::/48") == {Neighbor("e1", LINK_LOCAL): (21,)}
