"""RSVP-TE over physical links (RFC 2205 and 3209)."""

from itertools import pairwise

import pytest
from msgspec.structs import replace

from hlsp.rsvp.wire import (
    Adspec,
    ErrorCode,
    ErrorFlags,
    ErrorSpec,
    ExplicitRoute,
    FilterSpec,
    Flowspec,
    Ipv4Hop,
    Ipv4Session,
    Label,
    LabelRequest,
    LspRequiredAttributes,
    MessageId,
    Problem,
    RecordRoute,
    ReservationStyle,
    RsvpHop,
    SenderTemplate,
    SenderTspec,
    Session,
    Style,
    TimeValues,
    UnknownObject,
)
from hlsp.rsvp.wire import MessageType as Kind
from tests.rsvp.networks import (
    add,
    forge,
    leftovers,
    links_crossed,
    lsp,
    message,
    network,
    reason,
    remove,
    rewriting,
    rewritten,
    states,
)

AD = lsp("AD", "A", "D", "B C D", prefixes=["D"])


def line(**keys):
    return network("A B C D", **{"lsps": [AD]} | keys)


@pytest.mark.parametrize(
    ("egress_label", "last"), [("implicit-null", ()), ("explicit-null", (0,)), ("real", (40000,))]
)
def test_each_router_swaps_to_the_label_that_the_next_one_gave(egress_label, last):
    net = line(egress_label=egress_label)
    assert net.trace("A", "D").hops == [("A-B", (20000,)), ("B-C", (30000,)), ("C-D", last)]
    roles = [net[name].lsps()["AD"]["role"] for name in "ABCD"]
    assert roles == ["ingress", "transit", "transit", "egress"]


def test_a_path_is_addressed_end_to_end_with_router_alert_and_a_resv_hop_by_hop():
    net = line()
    path, resv = net.log.of(Kind.PATH, "B")[0], net.log.of(Kind.RESV, "B")[0]
    assert (path.datagram.source, path.datagram.destination) == (net.address("A"), net.address("D"))
    assert path.datagram.router_alert
    assert path.datagram.ttl == path.message.send_ttl
    assert path.message.required(RsvpHop).address == net.address("B", "C")
    assert resv.datagram.destination == net.address("A", "B")
    assert not resv.datagram.router_alert


def test_the_explicit_route_shrinks_as_the_recorded_one_grows():
    net = line()
    path = net.log.last(Kind.PATH, "C")
    assert path.required(ExplicitRoute).subobjects == (Ipv4Hop(net.address("D", "C")),)
    recorded = [hop.address for hop in path.required(RecordRoute).subobjects]
    assert recorded == [net.address(*pair) for pair in ("CD", "BC", "AB")]
    assert net.lsps()["AD"]["route"] == [
        {"hop": str(net.address(*pair)), "label": label}
        for pair, label in (("BA", 20000), ("CB", 30000), ("DC", 40000))
    ]


def test_an_lsp_knows_the_smallest_mtu_on_its_path():
    net = network("A B", ("B C", {"mtu": 1400}), "C D", lsps=[AD])
    assert net.log.last(Kind.PATH, "C").required(Adspec).hops == 3
    assert net.lsps()["AD"]["mtu"] == 1396


@pytest.mark.parametrize(
    ("style", "sent"), [("se", ReservationStyle.SE), ("ff", ReservationStyle.FF)]
)
def test_the_egress_reserves_in_the_style_asked_for(style, sent):
    net = line(lsps=[AD | {"style": style, "bandwidth": "10M"}])
    resv = net.log.last(Kind.RESV, "B")
    assert (resv.required(Style).options, resv.required(Flowspec).bandwidth) == (sent, 10_000_000)


def test_removing_an_lsp_leaves_nothing_behind():
    net = line()
    remove(net, "A", "AD")
    assert [leftovers(router) for router in net.routers.values()] == [{}] * 4


@pytest.mark.parametrize("order", ["ABCD", "DCBA", "ADBC", "CADB"])
def test_routers_may_start_in_any_order(order):
    net = line(start=False)
    for name in order:
        net[name].start()
        net.run(20)
    assert states(net) == {"AD": "up"}


def test_a_neighbour_that_never_answers_is_named():
    net = line(start=False)
    net["A"].start()
    net.run(10)
    assert reason(net, "AD") == f"no answer from {net.address('B', 'A')} on to-B"
    gaps = [b.time - a.time for a, b in pairwise(net.log.of(Kind.PATH))]
    assert gaps == pytest.approx([0.5, 1, 2, 4])


def test_a_cut_takes_the_lsp_down_at_once_and_the_repair_brings_it_back():
    net = line()
    net.cut("B-C")
    net.run(0.01)
    assert str(net.address("B", "C")) in reason(net, "AD")
    assert net["C"].lsps() == net["D"].lsps() == {}
    assert not net["A"].lfib.ftn
    net.run(100)
    net.repair("B-C")
    assert net.run_until(net.all_up, limit=0.2)


def test_a_flap_too_short_to_see_is_still_repaired():
    net = line()
    net.cut("B-C")
    net.repair("B-C")
    net.run(1)
    assert links_crossed(net, "A", "D") == ["A-B", "B-C", "C-D"]


@pytest.mark.parametrize("reduction", [True, False])
def test_state_lasts_while_refreshed_and_times_out_when_not(reduction):
    net = line(rsvp={"refresh_reduction": reduction, "hello": False})
    net.run(1000)
    assert states(net) == {"AD": "up"}
    assert not net.log.kinds() & {Kind.PATH_TEAR, Kind.RESV_TEAR, Kind.PATH_ERR}
    net.cut("B-C", silently=True)
    net.run(100)
    assert states(net) == {"AD": "up"}
    net.run(60)
    assert states(net) == {"AD": "down"}
    assert net["D"].lsps() == {}


def test_refreshes_are_jittered_between_half_and_one_and_a_half_periods():
    net = line(rsvp={"refresh_reduction": False})
    net.run(1000)
    times = [said.time for said in net.log.of(Kind.PATH, "A")]
    gaps = [later - earlier for earlier, later in pairwise(times)]
    assert 15 <= min(gaps) < 20 < 40 < max(gaps) <= 45


@pytest.mark.parametrize("reduction", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_lost_and_reordered_messages_only_delay_it(seed, reduction):
    net = line(start=False, seed=seed, rsvp={"refresh_reduction": reduction})
    net.loss, net.jitter = 0.3, 0.4
    for router in net.routers.values():
        router.start()
    assert net.run_until(net.all_up, limit=120)
    assert links_crossed(net, "A", "D") == ["A-B", "B-C", "C-D"]


def test_loose_hops_follow_the_ip_routes_where_there_is_no_te_database():
    lsps = [lsp("AD", "A", "D", prefixes=["D"]) | {"path": ["E loose"]}]
    net = network("A B D", "A C E D", lsps=lsps, ted=False, routing="shortest-path")
    assert links_crossed(net, "A", "D") == ["A-C", "C-E", "E-D"]


def test_an_lsp_that_follows_the_ip_routes_moves_with_them():
    lsps = [lsp("AD", "A", "D", prefixes=["D"])]
    net = network("A B D", "A C E D", lsps=lsps, ted=False, routing="shortest-path")
    assert links_crossed(net, "A", "D") == ["A-B", "B-D"]
    routes = {str(prefix): prefix for prefix in net["A"].routes}
    net["A"].routes[routes[f"{net.address('D')}/32"]] = net["A"].next_hops(net.address("C"))
    net["A"].speaker.routes_changed(net.now)
    net["A"].advance()
    net.run(2)
    assert links_crossed(net, "A", "D") == ["A-C", "C-E", "E-D"]
    assert net["B"].lsps() == {}


def test_a_strict_hop_may_be_a_neighbours_router_id():
    net = line(lsps=[AD | {"path": ["198.18.0.2", "198.18.0.3", "198.18.0.4"]}])
    assert links_crossed(net, "A", "D") == ["A-B", "B-C", "C-D"]


@pytest.mark.parametrize(
    ("path", "words"),
    [
        (["203.0.113.9"], "203.0.113.9 is not a neighbour of 198.18.0.1"),
        (["B", "203.0.113.9"], "bad strict node (error 24/2)"),
        (["B", "203.0.113.9 loose"], "bad loose node (error 24/3)"),
        (["B", "C", "B", "C", "D"], "the recorded route shows a loop (error 24/7)"),
        (["B", "A", "B", "C", "D"], "the recorded route shows a loop (error 24/7)"),
    ],
)
def test_a_path_that_cannot_be_followed_says_why(path, words):
    assert words in reason(line(lsps=[AD | {"path": path}]), "AD")


def test_an_interface_without_rsvp_takes_no_signalling():
    net = line(node={"B": {"config": {"interface": [{"name": "to-A", "rsvp": False}]}}})
    assert net["B"].lsps() == {}
    assert net["B"].speaker.node.counters["not_a_neighbor"]


def test_bandwidth_is_admitted_up_to_the_interfaces_and_freed_for_whoever_waits():
    lsps = [lsp(name, "A", "C", "B C", bandwidth="40M") for name in ("one", "two", "three")]
    net = network("A B", ("B C", {"bandwidth": "100M"}), lsps=lsps)
    assert states(net) == {"one": "up", "two": "up", "three": "down"}
    assert "requested bandwidth unavailable (error 1/2)" in reason(net, "three")
    assert net["B"].links()["to-C"]["reserved"] == 80_000_000
    remove(net, "A", "one", settle=0.2)
    assert states(net) == {"two": "up", "three": "up"}


def test_a_colour_is_enforced_on_an_explicit_path():
    net = network("A B", ("B C", {"colors": [3]}), "C D", lsps=[AD | {"exclude_any": [3]}])
    assert "has the colours [3]" in net["B"].lsps()["AD"]["reason"]
    assert states(net) == {"AD": "down"}


def test_objects_may_come_in_any_order():
    net = line(alter=lambda _, said: replace(said, objects=said.objects[::-1]))
    assert links_crossed(net, "A", "D") == ["A-B", "B-C", "C-D"]


def with_extra(who, kind, extra):
    return rewriting(who, kind, TimeValues, lambda times: [times, extra])


@pytest.mark.parametrize(("number", "passed_on"), [(0b1011_0000, False), (0b1111_0000, True)])
@pytest.mark.parametrize(("kind", "sender"), [(Kind.PATH, "A"), (Kind.RESV, "C")])
def test_an_unknown_class_is_ignored_or_passed_on_by_its_number(kind, sender, number, passed_on):
    extra = UnknownObject(number, 1, b"keep")
    net = line(alter=with_extra(sender, kind, extra))
    assert states(net) == {"AD": "up"}
    assert (extra in net.log.last(kind, "B").objects) == passed_on


@pytest.mark.parametrize(
    ("extra", "code", "value"),
    [
        (UnknownObject(0b0111_0000, 2, b"what"), ErrorCode.UNKNOWN_OBJECT_CLASS, 0x7002),
        (UnknownObject(19, 99, b"what"), ErrorCode.UNKNOWN_OBJECT_C_TYPE, 0x1363),
        (LspRequiredAttributes.of(20), ErrorCode.UNKNOWN_ATTRIBUTES_BIT, 20),
    ],
)
def test_what_must_be_understood_and_is_not_rejects_the_path(extra, code, value):
    net = line(alter=with_extra("A", Kind.PATH, extra))
    error = net.log.last(Kind.PATH_ERR, "B").required(ErrorSpec)
    assert (error.code, error.value) == (code, value)
    assert net["B"].lsps() == {}


def test_an_unknown_class_in_a_resv_earns_a_resverr_that_reaches_the_egress():
    net = line(alter=with_extra("C", Kind.RESV, UnknownObject(0b0111_0000, 2, b"what")))
    assert states(net) == {"AD": "down"}
    for sender in "BC":
        error = net.log.last(Kind.RESV_ERR, sender).required(ErrorSpec)
        assert error.code == ErrorCode.UNKNOWN_OBJECT_CLASS


@pytest.mark.parametrize(
    ("cls", "rewrite", "problem"),
    [
        (ExplicitRoute, lambda _: ExplicitRoute(()), Problem.BAD_EXPLICIT_ROUTE),
        (ExplicitRoute, lambda r: ExplicitRoute(r.subobjects[1:]), Problem.BAD_INITIAL_SUBOBJECT),
        (LabelRequest, lambda _: LabelRequest(0x1234), Problem.UNSUPPORTED_L3PID),
    ],
)
def test_a_faulty_path_gets_its_own_error(cls, rewrite, problem):
    net = line(alter=rewriting("A", Kind.PATH, cls, rewrite))
    assert net.log.last(Kind.PATH_ERR, "B").required(ErrorSpec).problem is problem


@pytest.mark.parametrize("label", [1, 7, 15, 1 << 20])
def test_a_label_that_cannot_be_used_is_refused_with_one_resverr(label):
    net = line(alter=rewriting("C", Kind.RESV, Label, lambda _: Label(label)))
    net.run(100)
    assert "unacceptable label value" in reason(net, "AD")
    assert len({said.message.first(MessageId) for said in net.log.of(Kind.RESV_ERR, "B")}) == 1
    assert not net["B"].lfib.ilm


def test_a_session_without_traffic_engineering_is_refused():
    net = line()
    plain = Ipv4Session(net.address("D"), 17, 0, 5000)
    forge(net, "A", "B", rewritten(net.log.last(Kind.PATH, "A"), Session, lambda _: plain))
    answer = net.log.last(Kind.PATH_ERR, "B")
    assert answer.first(Ipv4Session) == plain
    assert answer.required(ErrorSpec).code == ErrorCode.UNKNOWN_OBJECT_C_TYPE


def test_a_resv_for_no_path_gets_an_error():
    net = line()
    resv = net.log.last(Kind.RESV, "C")
    forge(net, "C", "B", rewritten(resv, Session, lambda each: replace(each, tunnel_id=9)))
    forge(net, "C", "B", rewritten(resv, FilterSpec, lambda each: replace(each, lsp_id=9)))
    problems = [said.message.required(ErrorSpec).problem for said in net.log.of(Kind.RESV_ERR, "B")]
    assert problems == [Problem.NO_PATH_INFORMATION, Problem.NO_SENDER_INFORMATION]


def test_a_patherr_that_says_the_state_is_removed_ends_the_reservation():
    net = line()
    path = net.log.last(Kind.PATH, "B")
    error = ErrorSpec.of(net.address("C"), Problem.PREEMPTED, ErrorFlags.PATH_STATE_REMOVED)
    sender = path.required(SenderTemplate), path.required(SenderTspec)
    forge(net, "C", "B", message(Kind.PATH_ERR, path.required(Session), error, *sender))
    assert "preempted" in reason(net, "AD")
    assert not net.log.last(Kind.PATH_ERR, "B").required(ErrorSpec).flags
    assert net.run_until(net.all_up)


def test_a_notification_is_passed_on_and_changes_nothing():
    net = line()
    path = net.log.last(Kind.PATH, "B")
    error = ErrorSpec.of(net.address("C"), Problem.LOCALLY_REPAIRED)
    objects = path.required(Session), error, path.required(SenderTemplate)
    forge(net, "C", "B", message(Kind.PATH_ERR, *objects))
    assert net.log.last(Kind.PATH_ERR, "B").required(ErrorSpec) == error
    assert (net.lsps()["AD"]["state"], net.lsps()["AD"]["warning"]) == ("up", None)


@pytest.mark.parametrize("kind", [Kind.PATH, Kind.PATH_TEAR, Kind.RESV, Kind.RESV_TEAR])
def test_only_its_own_neighbour_can_change_or_tear_down_a_state(kind):
    net = network("A B C D", "X B", lsps=[AD])
    before = net.trace("A", "D")
    genuine = net.log.last(Kind.PATH, "A") if kind.name[0] == "P" else net.log.last(Kind.RESV, "C")
    forged = rewritten(replace(genuine, type=kind), Label, lambda _: Label(666))
    forged = rewritten(forged, ExplicitRoute, lambda route: ExplicitRoute(route.subobjects[:1]))
    forge(net, "X", "B", forged)  # in the neighbour's name, on the wrong interface
    forge(net, "X", "B", rewritten(forged, RsvpHop, lambda _: RsvpHop(net.address("X", "B"))))
    assert net.trace("A", "D") == before
    counters = net["B"].speaker.node.counters
    assert (counters["not_a_neighbor"], counters["wrong_neighbor"]) == (1, 1)


def test_running_out_of_labels_is_an_error_on_that_lsp_alone():
    lsps = [lsp(f"n{n}", "A", "C", "B C") for n in range(3)]
    small = {"B": {"config": {"labels": {"first": 100, "last": 101}}}}
    net = network("A B C", lsps=lsps, node=small)
    assert "label allocation failure" in reason(net, "n2")
    remove(net, "A", "n0", settle=170)
    assert states(net) == {"n1": "up", "n2": "down"}  # packets may still carry the freed label
    net.run(30)
    assert states(net) == {"n1": "up", "n2": "up"}


def test_a_full_prefix_table_is_an_error_on_that_lsp_alone():
    lsps = [lsp(f"n{n}", "A", "B", "B", prefixes=[f"203.0.113.{n}/32"]) for n in range(17)]
    net = network("A B", lsps=lsps, config={"forwarding": {"prefixes": 16}})
    (down,) = [name for name, state in states(net).items() if state == "down"]
    assert "the prefix table is full" in reason(net, down)
    remove(net, "A", "n0", settle=10)
    assert set(states(net).values()) == {"up"}


def test_one_neighbours_limit_leaves_the_others_alone():
    lsps = [
        lsp(f"{who}{n}", who, "C", "B C") for who, count in ("A3", "X2") for n in range(int(count))
    ]
    limit = {"B": {"config": {"rsvp": {"max_lsps_per_neighbor": 2}}}}
    net = network("A B C", "X B", lsps=lsps, node=limit)
    assert [name for name, state in states(net).items() if state == "down"] == ["A2"]
    assert net["B"].speaker.node.counters["refused_lsps"]


def test_a_neighbour_that_says_too_much_is_cut_back_and_still_converges():
    lsps = [lsp(f"n{n}", "A", "B", "B") for n in range(60)]
    net = network("A B", lsps=lsps, node={"B": {"config": {"rsvp": {"max_message_rate": 20}}}})
    assert net["B"].speaker.node.counters["refused_rate"]
    assert net.run_until(net.all_up, limit=120)


def test_a_daemon_that_stops_tears_down_what_it_had():
    net = line()
    add(net, "B", name="BD", to="${D}")
    net["B"].stop()
    net.run(0.1)
    assert states(net) == {"AD": "down"}
    assert leftovers(net["C"]).keys() <= {"peers"}
