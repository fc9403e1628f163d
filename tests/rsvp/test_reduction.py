"""Refresh reduction (RFC 2961) and hellos (RFC 3209, section 5)."""

from collections import deque

from hlsp.rsvp.wire import Label, MessageId, MessageIdList, decode
from hlsp.rsvp.wire import MessageType as Kind
from tests.rsvp.networks import lsp, network, remove, states

MANY = [lsp(f"n{n}", "A", "C", "B C") for n in range(400)]
ONE = [lsp("AC", "A", "C", "B C", prefixes=["C"])]


def test_settled_state_is_refreshed_by_summaries_alone():
    net = network("A B C", lsps=MANY, settle=100)
    net.log.clear()
    net.run(400)
    assert net.all_up()
    assert net.log.kinds() == {Kind.HELLO, Kind.SREFRESH}
    summaries = net.log.of(Kind.SREFRESH, "A")[:2]
    assert sum(len(said.message.required(MessageIdList).identifiers) for said in summaries) == 400


def test_a_burst_is_bundled_within_the_mtu():
    net = network("A B C", lsps=MANY)
    packets = {said.packet.data: said.datagram for said in net.log.of(Kind.RESV, "B")}
    assert len(packets) < 100
    assert max(map(len, packets)) <= 1500
    assert any(decode(datagram.payload).bundled for datagram in packets.values())


def test_a_slow_neighbour_is_not_buried_in_repeats():
    net = network("A B C", lsps=ONE)
    inbox, receive = deque(), net["B"].receive
    net["B"].receive = lambda *arrival: inbox.append(arrival)
    path = [str(net.address("B", "A"))]
    net["A"].config["lsp"] += [{"name": f"n{n}", "to": path[0], "path": path} for n in range(800)]
    net["A"].reload()
    while not net.all_up() and net.now < 100:
        net.run(0.05)
        if inbox:
            receive(*inbox.popleft())
    assert net.all_up()
    assert net["A"].speaker.node.counters["retransmissions"] == 0


def test_a_neighbour_without_it_gets_whole_messages_and_no_ids():
    plain = {"B": {"config": {"rsvp": {"refresh_reduction": False}}}}
    net = network("A B C", lsps=MANY[:20], node=plain, settle=400)
    assert net.all_up()
    assert net.log.kinds() == {Kind.HELLO, Kind.PATH, Kind.RESV}
    assert not any(said.message.first(MessageId) for said in net.log.said)
    assert not any(decode(said.datagram.payload).bundled for said in net.log.said)


def test_it_can_be_turned_off_under_a_running_lsp():
    net = network("A B C", lsps=ONE, settle=100)
    net["B"].config["rsvp"] = {"refresh_reduction": False}
    net["B"].reload()
    net.run(600)
    assert not net.log.kinds() & {Kind.PATH_TEAR, Kind.RESV_TEAR}


def test_a_lost_tear_is_sent_again():
    net = network("A B C", lsps=ONE)
    tears = iter([None, None])
    net.log.alter = lambda _, said: next(tears, said) if said.type == Kind.PATH_TEAR else said
    remove(net, "A", "AC", settle=2)
    assert net["C"].lsps() == {}


def test_a_summary_that_names_lost_state_brings_it_back():
    net = network("A B C", lsps=ONE, rsvp={"hello": False}, settle=100)
    net["C"].running = None  # with no goodbye, and nothing saved
    net["C"].lfib.sweep(0)
    net["C"].start()
    net.run(50)
    assert net["C"].lsps()["AC"]["state"] == "up"
    assert net.trace("A", "C").end == "C"


def test_a_message_that_was_overtaken_is_not_acted_on():
    net = network("A B C", lsps=ONE)
    old = net.log.of(Kind.RESV, "C")[-1]
    net["C"].config["rsvp"] = {"egress_label": "explicit-null"}
    net["C"].reload()
    net.run(1)
    assert old.message.required(Label).label != 0
    net["B"].receive(old.packet.data, "to-C")
    net.run(1)
    assert net.trace("A", "C").hops[-1] == ("B-C", (0,))


def test_hellos_find_a_silent_neighbour_in_three_and_a_half_intervals():
    net = network("A B C", lsps=ONE, rsvp={"graceful_restart": False})
    assert {said.datagram.ttl for said in net.log.of(Kind.HELLO)} == {1}
    net.cut("B-C", silently=True)
    net.run(4.5)
    assert states(net) == {"AC": "up"}
    net.run(3)
    assert states(net) == {"AC": "down"}
    assert net["C"].lsps() == {}
    net.repair("B-C")
    assert net.run_until(net.all_up, limit=5)


def test_a_neighbour_that_sends_no_hellos_is_not_missed():
    net = network("A B C", lsps=ONE, rsvp={"graceful_restart": False}, start=False)
    net.log.alter = lambda who, said: None if (who, said.type) == ("B", Kind.HELLO) else said
    net["B"].config["rsvp"] = {"hello": False}
    for router in net.routers.values():
        router.start()
    net.run(500)
    assert states(net) == {"AC": "up"}
    assert Kind.RESV_TEAR not in net.log.kinds()


def test_a_neighbour_that_is_no_longer_needed_is_forgotten():
    net = network("A B C", lsps=ONE)
    remove(net, "A", "AC", settle=200)
    assert [router.speaker.lsr.transport.peers for router in net.routers.values()] == [{}] * 3
