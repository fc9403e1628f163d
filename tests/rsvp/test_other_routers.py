"""Beside routers that behave as the RFCs allow, and as hlsp itself never does."""

import pytest
from msgspec.structs import replace

from hlsp.rsvp.wire import (
    ErrorSpec,
    ExplicitRoute,
    FilterSpec,
    Flowspec,
    Hello,
    Ipv4Hop,
    LspTunnelInterfaceId,
    Message,
    Problem,
    ReservationStyle,
    RestartCap,
    RsvpHop,
    SenderTemplate,
    Session,
    Style,
    UnknownObject,
)
from hlsp.rsvp.wire import MessageType as Kind
from tests.rsvp.networks import (
    add,
    change,
    forge,
    link,
    lsp,
    network,
    reason,
    rewriting,
    rewritten,
    states,
)

AC = lsp("AC", "A", "C", "B C", prefixes=["C"])
PLAIN = {"refresh_reduction": False, "hello": False}
PASSED, IGNORED = UnknownObject(0b1111_0000, 1, b"keep"), UnknownObject(0b1011_0000, 1, b"drop")


def path_error(net, problem, *extra):
    path = net.log.last(Kind.PATH, "B")
    error = ErrorSpec.of(net.address("C"), problem)
    objects = path.required(Session), error, *extra, path.required(SenderTemplate)
    return Message(Kind.PATH_ERR, objects)


def test_a_neighbour_with_slow_hellos_and_no_lsps_sees_one_instance():
    net = network("A B")
    for _ in range(5):
        forge(net, "A", "B", Message(Kind.HELLO, (Hello(77, 0, False), RestartCap(0, 0))))
        net.run(9)
    hellos = [said.message.required(Hello) for said in net.log.of(Kind.HELLO, "B")]
    assert len(hellos) == 5
    assert len({hello.src_instance for hello in hellos}) == 1


def test_a_neighbour_has_its_full_time_to_answer_from_when_it_is_first_asked():
    net = network("A B", rsvp={"graceful_restart": False})
    net["A"].kill()
    forge(net, "A", "B", Message(Kind.HELLO, (Hello(77, 0, False),)))
    net.run(6)
    add(net, "B", name="BA", to="${A}", path=["${A@B}"], settle=6)
    counters = net["B"].speaker.node.counters
    assert counters["hello_timeouts"] == 0
    net.run(2)
    assert counters["hello_timeouts"] == 1


def test_one_unanswered_path_does_not_fail_the_next_lsp_through_a_quiet_neighbour():
    def lose_first(sender, said):
        first = next((each.message for each in net.log.of(Kind.PATH, "B")), None)
        return None if said == first else said

    net = network("A B C", lsps=[AC], rsvp=PLAIN, start=False)
    net.log.alter = lose_first
    for router in net.routers.values():
        router.start()
    net.run(10)
    assert "no answer" in net["B"].lsps()["AC"]["reason"]
    add(net, "A", name="next", to="${C}", path=["${B@A}", "${C@B}"])
    assert states(net) == {"AC": "down", "next": "up"}
    refused = {said.message.required(Session).tunnel_id for said in net.log.of(Kind.PATH_ERR)}
    assert refused == {net.lsps()["AC"]["tunnel_id"]}


def test_each_lsp_to_a_dead_neighbour_is_told_so_in_its_turn():
    net = network("A B C", lsps=[AC], rsvp=PLAIN)
    net["C"].kill()
    for name in ("second", "third"):
        add(net, "A", name=name, to="${C}", path=["${B@A}", "${C@B}"])
        assert "no answer" in net["B"].lsps()[name]["reason"]
        assert "24/5" in reason(net, name)


def test_each_refresh_of_a_refused_path_earns_its_error_again():
    net = network("A B C", lsps=[lsp("AC", "A", "C", "B 203.0.113.9")], rsvp=PLAIN)
    net["A"].kill()
    path = net.log.last(Kind.PATH, "A")
    for _ in range(3):
        net.run(30)
        net.log.clear()
        forge(net, "A", "B", path)
        assert len(net.log.of(Kind.PATH_ERR, "B")) == 1


@pytest.mark.parametrize("problem", [Problem.NO_ROUTE, Problem.LOCALLY_REPAIRED])
def test_unknown_objects_go_on_in_a_patherr(problem):
    net = network("A B C", lsps=[AC], rsvp=PLAIN)
    forge(net, "C", "B", path_error(net, problem, PASSED, IGNORED))
    assert net.log.last(Kind.PATH_ERR, "B").all(UnknownObject) == [PASSED]


@pytest.mark.parametrize(
    ("kind", "sender", "like", "classes"),
    [
        (Kind.PATH_TEAR, "A", Kind.PATH, [SenderTemplate]),
        (Kind.RESV_TEAR, "C", Kind.RESV, [Style, FilterSpec]),
    ],
)
def test_unknown_objects_go_on_in_a_tear_and_in_no_later_one(kind, sender, like, classes):
    net = network("A B C", lsps=[AC], rsvp=PLAIN)
    genuine = net.log.last(like, sender)
    head = genuine.required(Session), genuine.required(RsvpHop)
    for extra, passed in [((PASSED, IGNORED), [PASSED]), ((), [])]:
        forge(net, sender, "B", Message(kind, (*head, *extra, *map(genuine.required, classes))))
        assert net.log.last(kind, "B").all(UnknownObject) == passed
        assert net.run_until(lambda: net["B"].lsps().get("AC", {}).get("state") == "up")
    net["B"].stop()
    assert net.log.last(kind, "B").all(UnknownObject) == []


def test_unknown_objects_go_on_in_a_resverr():
    net = network("A B C", lsps=[AC], rsvp=PLAIN)
    path, resv = net.log.last(Kind.PATH, "A"), net.log.last(Kind.RESV, "B")
    error = ErrorSpec.of(net.address("A"), Problem.BANDWIDTH_UNAVAILABLE)
    flow = map(resv.required, (Style, Flowspec, FilterSpec))
    objects = path.required(Session), path.required(RsvpHop), error, PASSED, IGNORED, *flow
    forge(net, "A", "B", Message(Kind.RESV_ERR, objects))
    assert net.log.last(Kind.RESV_ERR, "B").all(UnknownObject) == [PASSED]


def two_senders(alter=None):
    """B holds two instances from A, which has stopped in the middle of a change."""
    net = network("A B C D", lsps=[lsp("AD", "A", "D", "B C D")], rsvp=PLAIN)
    change(net, "A", "AD", bandwidth="1M", settle=0.5)
    net["A"].kill()
    assert len(net.log.last(Kind.RESV, "B").all(FilterSpec)) == 2
    net.log.alter = alter
    return net


def test_a_merged_resv_has_the_unknown_objects_of_each_part_once():
    net = two_senders()
    resv = net.log.last(Kind.RESV, "C")
    other = UnknownObject(0b1111_0001, 1, b"more")
    head = [item for item in resv.objects if item.class_name in ("SESSION", "RSVP_HOP")]
    head += [item for item in resv.objects if item.class_name in ("TIME_VALUES", "STYLE")]
    for flow, extra in zip(resv.flow_descriptors(), [[PASSED], [PASSED, other]], strict=True):
        objects = *head, *extra, flow.flowspec, flow.filter_spec, flow.label
        forge(net, "C", "B", Message(Kind.RESV, objects))
    assert net.log.last(Kind.RESV, "B").all(UnknownObject) == [PASSED, other]


def test_senders_that_stop_sharing_a_resv_are_each_still_refreshed():
    net = two_senders(rewriting("C", Kind.RESV, Style, lambda _: Style(ReservationStyle.FF)))
    net.run(50)
    net.log.clear()
    net.run(50)
    resvs = [said.message for said in net.log.of(Kind.RESV, "B")]
    assert {sender.lsp_id for resv in resvs for sender in resv.all(FilterSpec)} == {1, 2}


def test_a_patherr_may_come_from_any_address_of_the_only_neighbour_on_a_link():
    net = network("A B C", "X B", lsps=[AC], rsvp=PLAIN)
    error = path_error(net, Problem.LOCALLY_REPAIRED)
    for stranger in "AX":
        forge(net, stranger, "B", error, source=net.address("C"))
    assert net.log.of(Kind.PATH_ERR, "B") == []
    forge(net, "C", "B", error, source=net.address("C"))
    assert len(net.log.of(Kind.PATH_ERR, "B")) == 1


def test_another_address_is_no_way_round_a_neighbours_key():
    key = {"id": 1, "algorithm": "hmac-sha256", "secret": "a long enough secret"}
    net = network("A B C", lsps=[AC], rsvp=PLAIN | {"integrity": {"key": [key]}}, start=False)
    neighbors = [f"{net.address(name, 'B')}/32" for name in "AC"]
    net["B"].config["rsvp"] = PLAIN | {"integrity": {"key": [key | {"neighbors": neighbors}]}}
    for router in net.routers.values():
        router.start()
    assert net.run_until(net.all_up)
    forge(net, "C", "B", path_error(net, Problem.LOCALLY_REPAIRED), source=net.address("C"))
    assert net.log.of(Kind.PATH_ERR, "B") == []


def test_on_the_way_to_a_loose_hop_each_router_finds_itself_first_in_the_route():
    lsps = [lsp("AD", "A", "D") | {"path": ["D loose"]}]
    net = network("A B C D", lsps=lsps, ted=False, routing="shortest-path")
    assert states(net) == {"AD": "up"}
    for sender, receiver in ("AB", "BC", "CD"):
        route = net.log.last(Kind.PATH, sender).required(ExplicitRoute).subobjects
        last = Ipv4Hop(net.address("D"), loose=True)
        assert route == (Ipv4Hop(net.address(receiver, sender)), last)


@pytest.mark.parametrize("first", [True, False])
def test_a_link_can_be_changed_through_a_router_that_merges_the_objects_it_does_not_know(first):
    def merge(sender, said):
        links = tuple(dict.fromkeys(said.all(LspTunnelInterfaceId)))
        if (sender, said.type) != ("B", Kind.RESV):
            return said
        rest = rewritten(said, LspTunnelInterfaceId, lambda _: []).objects
        return replace(said, objects=(*rest[:3], *links, *rest[3:]) if first else rest + links)

    net = network("A B C", lsps=[link("AC", 13, "B C")], rsvp=PLAIN, alter=merge)
    change(net, "A", "AC", bandwidth="1M")
    row = net.lsps()["AC"]
    assert (row["state"], row["bandwidth"], row["warning"]) == ("up", 1_000_000, None)
    assert Kind.RESV_ERR not in net.log.kinds()
