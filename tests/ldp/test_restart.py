"""RFC 3478: first the helper against a scripted peer, then whole networks."""

import pytest
from msgspec.structs import replace

from hlsp.ldp.wire.fec import Wildcard
from hlsp.ldp.wire.labels import LabelRelease
from hlsp.ldp.wire.session import FaultTolerance, Initialization, Notification
from hlsp.ldp.wire.status import Status
from hlsp.mpls.entries import Owner
from tests.ldp.network import Network
from tests.ldp.rig import P, Rig, via

KEPT, GONE = "192.0.2.1", "192.0.2.2"
CAPABLE = FaultTolerance(reconnect_ms=40_000, recovery_ms=0)
PRESERVED = FaultTolerance(reconnect_ms=40_000, recovery_ms=50_000)


def helping(offer=CAPABLE, **config):
    rig = Rig(graceful_restart=config)
    down, up = rig.peer(20, fault_tolerance=offer), rig.peer(21, "e1")
    for fec in (KEPT, GONE):
        rig.route(fec, via(down))
        down.map(fec, 20)
    return rig, down, up


@pytest.mark.parametrize(("config", "seconds"), [({}, 40), ({"max_reconnect_time": 25}, 25)])
def test_a_lost_peers_labels_forward_for_the_reconnect_time(config, seconds):
    rig, down, up = helping(**config)
    down.says_hello = False
    down.hang_up()
    rig.wait(seconds - 1)
    assert (rig.swaps(KEPT), len(up.labels)) == ({down.link: (20,)}, 2)
    assert (down.view.restart, rig.binding(KEPT).remote[0].stale) == ("reconnecting", True)
    rig.wait(2)
    assert (rig.lfib.ilm, up.labels, down.view) == ({}, {}, None)


@pytest.mark.parametrize(
    ("offer", "config"), [(None, {}), (FaultTolerance(0, 0), {}), (CAPABLE, {"enabled": False})]
)
def test_nothing_is_kept_unless_both_ends_agreed(offer, config):
    _, down, up = helping(offer, **config)
    down.hang_up()
    assert not up.labels


def test_nothing_is_kept_for_a_peer_that_shut_down():
    _, down, up = helping()
    down.send(Notification(Status.SHUTDOWN, fatal=True))
    assert not up.labels


def test_nothing_is_kept_once_the_link_is_down():
    rig, down, up = helping()
    down.says_hello = False
    down.hang_up()
    rig.wait(20)  # the adjacency has gone too
    rig.interfaces["e0"] = replace(rig.interfaces["e0"], up=False)
    rig.speaker.interfaces_changed(rig.now)
    rig.settle()
    assert (up.labels, down.view) == ({}, None)


def test_stale_labels_go_at_once_if_the_peer_lost_its_forwarding_state():
    _, down, up = helping()
    down.hang_up()
    down.open(fault_tolerance=CAPABLE)
    assert not up.labels


@pytest.mark.parametrize("end_of_lib", [True, False])
def test_what_is_not_sent_again_goes_at_end_of_lib_or_after_the_recovery_time(end_of_lib):
    rig, down, up = helping()
    down.hang_up()
    down.open(fault_tolerance=PRESERVED)
    down.map(KEPT, 30)
    rig.wait(49)
    assert (len(up.labels), down.view.labels_stale, down.take(LabelRelease)) == (2, 1, [])
    if end_of_lib:
        down.send(Notification(Status.END_OF_LIB, fecs=(Wildcard(4),)))
    else:
        rig.wait(2)
    assert (list(up.labels), rig.swaps(KEPT)) == ([P(KEPT)], {down.link: (30,)})


def test_a_router_that_starts_clean_offers_no_recovery_time():
    [offer] = Rig().peer(20).take(Initialization)
    assert offer.fault_tolerance == FaultTolerance(60_000, 0)


def chain(**config):
    network = Network([(1, 2), (2, 3), (3, 4), (4, 5)], **config)
    network.run(10)

    def unbroken():
        assert network.follow(1, network[5].service) == {5}
        assert network.follow(5, network[1].service) == {1}

    network.watch = unbroken
    return network


def owners(router):
    return {entry.owner for entry in [*router.lfib.ilm.values(), *router.lfib.ftn.values()]}


@pytest.mark.parametrize(
    "config", [{}, {"control": "independent", "egress_label": "explicit-null"}]
)
@pytest.mark.parametrize("victims", [[1], [3], [4], [5], [2, 3], [1, 2, 3, 4, 5]])
@pytest.mark.parametrize("away", [0, 40])
def test_a_restart_never_breaks_the_lsp_and_keeps_every_label(config, victims, away):
    network = chain(**config)
    before = {n: dict(router.tables.labels) for n, router in network.routers.items()}
    for victim in victims:
        network[victim].kill()
    network.run(away)
    for victim in victims:
        network[victim].start()
    network.run(15)
    assert {n: router.tables.labels for n, router in network.routers.items()} == before
    assert not any(router.speaker.restart.recovering for router in network.routers.values())


def test_a_restart_during_a_restart_breaks_nothing():
    network = chain()
    for steps in range(12):
        network[3].kill()
        network[3].start()
        network.run(0.3 * (steps % 3))
        for _ in range(steps):
            network.step()
    network.run(20)
    assert owners(network[3]) == {Owner.LDP}


def test_with_its_saved_state_lost_a_router_moves_to_new_labels_without_a_break():
    network = chain()
    old = set(network[3].tables.labels)
    network[3].kill()
    network[3].saved = None
    network[3].start()
    network.run(130)
    assert old.isdisjoint(network[3].tables.labels)
    assert owners(network[3]) == {Owner.LDP}


def test_a_fec_that_went_meanwhile_is_removed_and_withdrawn():
    network = chain()
    network.watch = lambda: None
    network[3].kill()
    network[5].configure(originate=["198.18.0.0/24"])
    network.run(5)
    assert network[5].service in network[1].tables.prefixes
    network[3].start()
    network.run(15)
    assert network[5].service not in network[1].tables.prefixes
    assert owners(network[3]) == {Owner.LDP}
