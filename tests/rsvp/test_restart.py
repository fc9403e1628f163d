"""Graceful restart (RFC 3473, section 9), as the restarter and as its helper."""

import pytest

from hlsp.lab.simulation import Simulation
from hlsp.mpls.entries import Owner
from hlsp.rsvp.wire import MessageType as Kind
from hlsp.rsvp.wire import RecoveryLabel
from tests.rsvp.networks import (
    Log,
    entry,
    link,
    links_crossed,
    lsp,
    network,
    remove,
    states,
    without_loss,
)

AD = lsp("AD", "A", "D", "B C D", prefixes=["D"])


def labels(net):
    return {
        name: {label: (each.fec, each.port) for label, each in router.lfib.ilm.items()}
        for name, router in net.routers.items()
    }


def survives(net, name, *pairs, away=20, after=15):
    before = labels(net)
    net[name].kill()
    without_loss(net, away, *pairs)
    net[name].start()
    without_loss(net, after, *pairs)
    assert not net[name].speaker.lsr.recovery.active
    assert net.all_up()
    assert labels(net) == before


@pytest.mark.parametrize("egress_label", ["explicit-null", "implicit-null", "real"])
@pytest.mark.parametrize("name", ["PE1", "P1", "PE2", "PE3", "PE6"])
def test_a_restart_at_any_level_of_figure_1_loses_nothing(name, egress_label):
    net = Simulation("figure1", config={"rsvp": {"egress_label": egress_label}})
    net.run(3)
    net.log = Log(net)
    survives(net, name, ("PE1", "PE6"), ("PE6", "PE1"), away=8, after=12)
    assert not net.log.kinds() & {Kind.PATH_TEAR, Kind.RESV_TEAR, Kind.PATH_ERR, Kind.RESV_ERR}


@pytest.mark.parametrize("name", "ABCD")
@pytest.mark.parametrize("away", [0, 100])
@pytest.mark.parametrize("reduction", [True, False])
def test_state_outlasts_the_restart_for_good(name, away, reduction):
    net = network("A B C D", lsps=[AD], rsvp={"refresh_reduction": reduction}, settle=60)
    survives(net, name, "AD", away=away, after=300)


@pytest.mark.parametrize("name", "ABCDE")
def test_bundles_segments_and_adjacencies_keep_their_identifiers(name):
    def part(number):
        terms = {"component": number, "adjacency": True, "interface": "joint"}
        return link(f"BD{number}", 24, "C D", link=terms)

    segment = link("BD-segment", 25, "C D", link={"stitching": True})
    users = [lsp("nested", "A", "E", "B BD1 E", prefixes=["E"])]
    users += [lsp("stitched", "A", "D", "B BD-segment", prefixes=["D"])]
    net = network("A B C D E", lsps=[part(1), part(2), segment, *users])

    def links():
        rows = [row for router in net.routers.values() for row in router.links().values()]
        return {(row["name"], row.get("remote"), row.get("interface")) for row in rows}

    before = links()
    survives(net, name, "AE", "AD")
    assert links() == before


def test_two_neighbours_may_restart_together():
    net = network("A B C D", lsps=[AD])
    net["B"].kill()
    net["C"].kill()
    without_loss(net, 10, "AD")
    net["C"].start()
    without_loss(net, 10, "AD")
    net["B"].start()
    without_loss(net, 300, "AD")


def test_a_second_restart_during_recovery_loses_nothing():
    net = network("A B C D", lsps=[AD])
    net["B"].restart()
    net["B"].restart()
    without_loss(net, 20, "AD")
    assert {label: each.owner for label, each in net["B"].lfib.ilm.items()} == {20000: Owner.RSVP}


def test_with_no_saved_state_the_helpers_recovery_label_does():
    net = network("A B C D", lsps=[AD])
    before = labels(net)
    net["B"].kill()
    net["B"].saved = b"{}"
    net.run(10)
    net["B"].start()
    without_loss(net, 100, "AD")
    offered = [said.message.first(RecoveryLabel) for said in net.log.of(Kind.PATH, "A")]
    assert [each.label for each in offered if each] == list(before["B"])
    assert labels(net) == before


def test_a_computed_path_is_kept():
    net = network("A B D", "A X Y D", lsps=[AD | {"path": []}], rsvp={"reoptimize": False})
    net.cut("B-D")
    net.run(1)
    net.repair("B-D")
    survives(net, "A", "AD")
    assert links_crossed(net, "A", "D") == ["A-X", "X-Y", "Y-D"]


def test_an_lsp_that_was_changed_meanwhile_is_replaced_without_loss():
    net = network("A B C D", "A X D", lsps=[AD])
    net["A"].kill()
    entry(net["A"], "AD")["path"] = [str(net.address(*pair)) for pair in ("XA", "DX")]
    net["A"].start()
    without_loss(net, 100, "AD")
    assert links_crossed(net, "A", "D") == ["A-X", "X-D"]
    assert net["B"].lsps() == {}


def test_what_went_away_meanwhile_is_removed_and_nothing_else():
    net = network("A B C D", lsps=[AD, lsp("gone", "A", "D", "B C D")])
    net["B"].kill()
    remove(net, "A", "gone", settle=30)
    net["B"].start()
    without_loss(net, 70, "AD")
    assert [len(net[name].lfib.ilm) for name in "BCD"] == [1, 1, 1]


@pytest.mark.parametrize("broken", ["B-C", "C-D"])
@pytest.mark.parametrize("path", ["B C D", "B BD"])
def test_a_link_that_failed_meanwhile_is_reported_without_waiting_for_recovery(path, broken):
    lsps = [link("BD", 1, "C D", bidirectional=True), AD | {"path": path.split()}]
    net = network("A B C D", lsps=lsps)
    net["B"].kill()
    net.cut(broken)
    net.run(10)
    assert states(net) == {"AD": "up"}
    net["B"].start()
    net.run(3)
    assert states(net) == {"AD": "down", "BD": "down"}


def test_a_neighbour_that_does_not_return_is_given_up_after_its_restart_time():
    net = network("A B C D", lsps=[AD], rsvp={"restart_time": 30})
    net["B"].kill()
    net.run(30)
    assert states(net) == {"AD": "up"}
    net.run(10)
    assert (states(net), net["D"].lsps()) == ({"AD": "down"}, {})


def test_without_graceful_restart_the_lsp_is_signalled_afresh():
    net = network("A B C D", lsps=[AD], rsvp={"graceful_restart": False})
    net["B"].restart()
    net.run(15)
    assert links_crossed(net, "A", "D") == ["A-B", "B-C", "C-D"]
