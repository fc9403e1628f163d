"""What an LSP becomes by RFC 6107, and what its two ends refuse."""

from ipaddress import IPv4Address, ip_address, ip_interface
from itertools import product

import pytest
from msgspec.structs import replace

from hlsp.errors import HlspError
from hlsp.rsvp.wire import (
    Actions,
    AttributesSubobject,
    ComponentLink,
    ErrorFlags,
    ErrorSpec,
    FilterSpec,
    GeneralizedLabelRequest,
    IgpInstance,
    Label,
    LspAttributes,
    RecordRoute,
    SenderTspec,
    Tlv,
    UnknownObject,
    Unnumbered,
    UpstreamLabel,
)
from hlsp.rsvp.wire import LspTunnelInterfaceId as LinkObject
from hlsp.rsvp.wire import MessageType as Kind
from hlsp.te.database import UNUSABLE, LinkKey
from tests.rsvp.networks import (
    EVERY_USE,
    add,
    change,
    depths,
    entry,
    forge,
    leftovers,
    link,
    links_crossed,
    lsp,
    network,
    reason,
    remove,
    rewriting,
    rewritten,
    states,
    without_loss,
)

A, C = IPv4Address("198.18.0.1"), IPv4Address("198.18.0.3")
INSTANCES = {"igp": [{"id": 0, "database": "ted.toml"}, {"id": 7}, {"id": 8}]}


def one_link(terms, **keys):
    return network("A B C", lsps=[lsp("AC", "A", "C", "B C", link=terms)], **keys)


def lsp_links(router):
    return [row for row in router.links().values() if row["kind"] != "interface"]


def announced(router, instance=0):
    return list(router.teds.get(instance).announced.values())


@pytest.mark.parametrize("flags", list(product([False, True], repeat=5)), ids=str)
def test_every_combination_of_flags_does_its_job_at_both_ends(flags):
    private, not_te, adjacency, bundle, stitching = flags
    terms = {"id": 13, "advertise": not private, "te_link": not not_te, "adjacency": adjacency}
    terms |= {"stitching": stitching} | ({"component": 131} if bundle else {})
    lsps = [lsp("AC", "A", "C", "B C", link=terms), link("CA", 31, "B A")]
    lsps += [link("AC-control", 99, "B C", link={"plane": "control"})]
    net = network("A B C", lsps=[*lsps, lsp("user", "A", "C", "AC", prefixes=["C"])])

    sent = next(
        item
        for said in net.log.of(Kind.PATH, "B")
        for item in said.message.all(LinkObject)
        if item.interface == Unnumbered(A, 13)
    )
    assert sent.actions == sum(1 << bit for bit, on in enumerate(flags) if on)
    for router in (net["A"], net["C"]):
        (row,) = [row for row in lsp_links(router) if row["lsp"] == "AC"]
        assert bool(announced(router)) == (not private and not not_te)
        assert list(router.lfib.ports) == (["hl-AC"] if adjacency else [])
        assert len(row["components"]) == bundle
    if not_te:
        assert "is not a TE link" in reason(net, "user")
    else:
        assert depths(net, "A", "C") == ([1, 1] if stitching else [2, 2])


@pytest.mark.parametrize(
    ("terms", "c_type", "answer"),
    [
        ({"id": 13, "advertise": True, "c_type": 1}, 1, Unnumbered(C, 1_000_000)),
        ({"address": "203.0.113.1"}, 2, ip_address("203.0.113.129")),
        ({"address": "2001:db8:aaaa::1"}, 3, ip_address("2001:db8:ffff::1")),
        ({"id": 13}, 4, Unnumbered(C, 1_000_000)),
    ],
)
def test_each_c_type_is_answered_in_kind_from_the_pools_and_can_be_crossed(terms, c_type, answer):
    lsps = [lsp("AC", "A", "C", "B C", link=terms, bidirectional=True)]
    net = network("A B C", lsps=[*lsps, lsp("user", "A", "C", "AC", prefixes=["C"])])
    forward = net.log.last(Kind.PATH, "B").required(LinkObject)
    reverse = net.log.last(Kind.RESV, "B").required(LinkObject)
    assert (forward.c_type, reverse.c_type, reverse.interface) == (c_type, c_type, answer)
    assert reverse.actions == forward.actions
    assert depths(net, "A", "C") == [2, 2]


def test_the_objects_stand_after_sender_tspec_and_after_filter_spec():
    net = one_link({"id": 13})
    for kind, before in ((Kind.PATH, SenderTspec), (Kind.RESV, FilterSpec)):
        classes = [type(item) for item in net.log.last(kind, "B").objects]
        assert classes[classes.index(LinkObject) - 1] is before


def test_a_transit_router_passes_the_objects_on_unchanged_and_forms_no_link():
    odd = LinkObject(Unnumbered(A, 13), Actions(0x81), (Tlv(77, b"odd"),))
    net = one_link({"id": 13}, alter=rewriting("A", Kind.PATH, LinkObject, lambda _: odd))
    assert net.log.last(Kind.PATH, "B").all(LinkObject) == [odd]
    assert states(net) == {"AC": "up"}
    assert lsp_links(net["B"]) == []


def test_one_lsp_is_a_link_in_several_igp_instances():
    terms = [{"id": 13 + igp, "advertise": True, "igp": igp} for igp in (7, 8)]
    net = one_link(terms, config=INSTANCES, link_policy={"igp": [7, 8]})
    assert not any(each.tlvs for each in net.log.last(Kind.RESV, "C").all(LinkObject))
    for igp in (7, 8):
        (forward,), (reverse,) = announced(net["A"], igp), announced(net["C"], igp)
        assert (forward.local_id, forward.remote_id) == (13 + igp, reverse.local_id)
    assert announced(net["A"]) == announced(net["C"]) == []


def without(use):
    return {"allow": [each for each in EVERY_USE if each != use]}


def tlvs(*new):
    return rewriting("A", Kind.PATH, LinkObject, lambda item: replace(item, tlvs=new))


ADVERTISED, ADJACENT = {"id": 13, "advertise": True}, {"id": 13, "adjacency": True}
BUNDLED = {"id": 13, "component": 131}
REFUSALS = [
    (1, ADVERTISED, {"unsupported": ["advertise"]}, None),
    (2, ADVERTISED, without("advertise"), None),
    (3, {"id": 13}, {"unsupported": ["te-link"]}, None),
    (4, {"id": 13}, without("te-link"), None),
    (4, {"id": 13}, {"accept_from": ["203.0.113.0/24"]}, None),
    (5, ADJACENT, {"unsupported": ["adjacency"]}, None),
    (6, ADJACENT, without("adjacency"), None),
    (7, BUNDLED, {"unsupported": ["bundle"]}, None),
    (8, BUNDLED, without("bundle"), None),
    (9, {"id": 13}, {"unsupported": ["hierarchy"]}, None),
    (10, {"id": 13, "stitching": True}, {"unsupported": ["stitching"]}, None),
    (11, {"address": "2001:db8:aaaa::1"}, {"families": ["unnumbered", "ipv4"]}, None),
    (12, ADVERTISED | {"igp": 7}, {}, tlvs(IgpInstance(99))),
    (13, ADVERTISED | {"igp": 7}, {"igp": [8]}, None),
    (14, BUNDLED, {}, tlvs(ComponentLink(0))),
    (14, BUNDLED, {}, tlvs(ComponentLink(1), ComponentLink(2))),
    (15, {"id": 13, "component": "203.0.113.1"}, {"families": ["unnumbered"]}, None),
    (16, BUNDLED, {}, tlvs()),
]


@pytest.mark.parametrize(("value", "terms", "policy", "alter"), REFUSALS)
def test_the_egress_refuses_with_the_error_for_the_cause(value, terms, policy, alter):
    net = one_link(terms, link_policy=policy, alter=alter, config=INSTANCES)
    error = net.log.last(Kind.PATH_ERR, "B").required(ErrorSpec)
    assert (error.code, error.value, error.node) == (38, value, C)
    assert reason(net, "AC") == f"{C} reports: {error.problem.words} (error 38/{value})"
    assert lsp_links(net["C"]) == []


def test_all_sixteen_errors_are_provoked():
    assert {value for value, *_ in REFUSALS} == set(range(1, 17))


def test_without_a_policy_a_router_is_the_egress_of_no_link():
    net = one_link({"id": 13}, start=False)
    del net["C"].config["link_policy"]
    for router in net.routers.values():
        router.start()
    net.run(5)
    assert "not allowed by policy" in reason(net, "AC")
    net["C"].config["link_policy"] = {"accept_from": [f"{A}/32"]}
    net["C"].reload()
    assert net.run_until(net.all_up, limit=0.2)


def test_one_rule_must_allow_the_whole_link():
    rules = [{"accept_from": [f"{A}/32"], "allow": [use]} for use in ("te-link", "advertise")]
    assert "38/" in reason(one_link(ADVERTISED, link_policy={"allow": [], "rule": rules}), "AC")
    rules[0]["allow"].append("advertise")
    assert one_link(ADVERTISED, link_policy={"allow": [], "rule": rules}).all_up()


def test_two_objects_for_one_instance_are_refused():
    def twice(item):
        return [item, replace(item, interface=Unnumbered(A, 14), tlvs=(IgpInstance(0),))]

    net = one_link(ADVERTISED, alter=rewriting("A", Kind.PATH, LinkObject, twice))
    assert "38/13" in reason(net, "AC")


def test_an_empty_pool_refuses_the_link_that_finds_it_so():
    lsps = [link(f"AC{n}", n, "B C") for n in (1, 2, 3)]
    net = network("A B C", lsps=lsps, link_policy={"id_pool": [50, 51]})
    assert "nothing is free in `id_pool`" in net["C"].lsps()["AC3"]["reason"]
    remove(net, "A", "AC1", settle=10)
    assert sorted(row["local"] for row in lsp_links(net["C"])) == [50, 51]


def test_a_reload_cannot_take_an_identifier_that_another_routers_link_has():
    net = one_link({"id": 13})
    with pytest.raises(HlspError, match=r"1000000 belongs to the link that 198\.18\.0\.1"):
        add(net, "C", name="CA", to="${A}", link={"id": 1_000_000})


BAD_ANSWERS = [
    (11, lambda item: replace(item, interface=ip_address("203.0.113.9"))),
    (14, lambda item: replace(item, tlvs=(ComponentLink(0),))),
    (15, lambda item: replace(item, tlvs=(ComponentLink(ip_address("203.0.113.9")),))),
    (16, lambda item: replace(item, tlvs=())),
]


@pytest.mark.parametrize(("value", "spoil"), BAD_ANSWERS)
def test_the_ingress_tears_down_an_lsp_whose_resv_is_wrong_and_backs_off(value, spoil):
    net = one_link(BUNDLED, alter=rewriting("C", Kind.RESV, LinkObject, spoil), settle=1)
    assert f"(error 38/{value})" in reason(net, "AC")
    assert net.log.of(Kind.PATH_TEAR, "A")
    assert net["C"].lsps() == {}
    net.run(300)
    assert len(net.log.of(Kind.PATH_TEAR, "A")) < 10
    net.log.alter = None
    assert net.run_until(net.all_up, limit=125)


@pytest.mark.parametrize(("value", "spoil"), BAD_ANSWERS)
def test_a_wrong_resv_for_a_working_lsp_earns_one_resverr_and_leaves_it_up(value, spoil):
    net = one_link(BUNDLED)
    wrong = rewritten(net.log.last(Kind.RESV, "B"), LinkObject, spoil)
    for _ in range(3):
        forge(net, "B", "A", wrong)
    (sent,), (passed_on,) = net.log.of(Kind.RESV_ERR, "A"), net.log.of(Kind.RESV_ERR, "B")
    assert sent.message.required(ErrorSpec).value == value
    assert passed_on.message.required(ErrorSpec) == sent.message.required(ErrorSpec)
    assert net.lsps()["AC"]["state"] == "up"
    assert f"38/{value}" in net.lsps()["AC"]["warning"]


def test_a_refused_change_leaves_the_link_as_it_was():
    lsps = [link("AC", 13, "B C", bidirectional=True), lsp("user", "A", "C", "AC", prefixes=["C"])]
    net = network("A B C", lsps=lsps, link_policy=without("advertise"))
    change(net, "A", "AC", link=ADVERTISED, settle=0)
    without_loss(net, 100, "AC")
    assert "advertisement not allowed by policy" in net.lsps()["AC"]["warning"]
    assert announced(net["A"]) == announced(net["C"]) == []
    net["C"].config["link_policy"] = net["C"].config["link_policy"] | {"allow": EVERY_USE}
    net["C"].reload()
    without_loss(net, 10, "AC")
    assert len(announced(net["A"])) == len(announced(net["C"])) == 1


def test_a_change_in_place_that_is_refused_keeps_the_state():
    net = one_link({"id": 13}, link_policy=without("advertise"))
    public = rewritten(
        net.log.last(Kind.PATH, "A"), LinkObject, lambda o: replace(o, actions=Actions(0))
    )
    forge(net, "A", "B", public)
    error = net.log.last(Kind.PATH_ERR, "B").required(ErrorSpec)
    assert (error.value, ErrorFlags.PATH_STATE_REMOVED in error.flags) == (2, False)
    assert states(net) == {"AC": "up"}
    assert [row["state"] for row in lsp_links(net["C"])] == ["up"]


def test_an_older_egress_is_reported_as_such_and_takes_c_type_1():
    def unknown(item):
        return item if item.c_type == 1 else UnknownObject(item.class_num, 9, item.pack())

    net = one_link(ADVERTISED, alter=rewriting("B", Kind.PATH, LinkObject, unknown))
    assert "older than RFC 6107, so set `c_type = 1`" in reason(net, "AC")
    change(net, "A", "AC", link=ADVERTISED | {"c_type": 1})
    assert net.all_up()


def test_an_egress_that_ignores_the_object_is_reported():
    net = one_link({"id": 13}, alter=rewriting("B", Kind.PATH, LinkObject, lambda _: []))
    assert "knows neither RFC 6107 nor RFC 3477" in reason(net, "AC")


def test_a_bidirectional_lsp_is_a_two_way_link_and_its_own_inverse():
    lsps = [link("AC", 13, "B C", bidirectional=True, bandwidth="10M")]
    lsps += [
        lsp("there", "A", "C", "AC", prefixes=["C"]),
        lsp("back", "C", "A", "C%1000000", prefixes=["A"]),
    ]
    net = network(("A B C", {"bandwidth": "1G"}), lsps=lsps)
    path = net.log.last(Kind.PATH, "B")
    assert path.first(GeneralizedLabelRequest)
    assert net.log.last(Kind.RESV, "B").required(Label).generalized
    assert net.trace("C", "A").hops[0][1][0] == path.required(UpstreamLabel).label
    assert depths(net, "A", "C") == depths(net, "C", "A") == [2, 2]
    assert [row["reserved"] for row in net["B"].links().values()] == [10_000_000] * 2


def test_a_one_way_link_is_crossed_neither_backwards_nor_by_a_bidirectional_lsp():
    lsps = [link("AC", 13, "B C"), link("CA", 31, "B A")]
    lsps += [lsp("back", "C", "A", "C%1000000"), lsp("both", "A", "C", "AC", bidirectional=True)]
    net = network("A B C", lsps=lsps)
    assert "leads only from 198.18.0.1 to 198.18.0.3" in reason(net, "back")
    assert "is one-way" in reason(net, "both")


def test_a_te_link_inherits_from_its_path_and_is_updated_as_it_is_used():
    lsps = [link("AC", 13, "B C", bidirectional=True, bandwidth="100M", link={"advertise": True})]
    chains = ("A B", {"metric": 7, "colors": [1, 2]}), ("B C", {"metric": 30, "colors": [2, 3]})
    net = network(*chains, lsps=lsps)
    for router in (net["A"], net["C"]):
        (listed,) = announced(router)
        assert (listed.metric, listed.colors, listed.bandwidth, listed.mtu) == (36, 4, 100e6, 1496)
        assert listed.risks >= {int(net.address(*pair)) for pair in ("AB", "BA", "BC", "CB")}
    add(net, "A", name="user", to="${C}", path=["${A}%13"], bandwidth="30M", setup_priority=3)
    assert announced(net["A"])[0].unreserved == (100e6,) * 3 + (70e6,) * 5
    remove(net, "A", "AC")
    assert announced(net["A"]) == announced(net["C"]) == []


def test_the_far_half_of_a_one_way_link_is_announced_but_not_for_use():
    assert [each.metric for each in announced(one_link(ADVERTISED)["C"])] == [UNUSABLE]


def test_a_third_router_computes_across_an_advertised_link_and_never_a_private_one():
    for advertise, expected in ((True, [1, 2, 2]), (False, [1, 1, 1])):
        lsps = [link("BD", 24, "C D", bidirectional=True, link={"advertise": advertise})]
        net = network("A B C D", lsps=[*lsps, lsp("AD", "A", "D", prefixes=["D"])])
        net.flooding = True
        net.flood()
        without_loss(net, 10, "AD")
        assert (LinkKey(net.address("B"), 24) in net["A"].teds.default.links) == advertise
        assert depths(net, "A", "D") == expected


def test_an_adjacency_is_an_interface_at_both_ends_whose_carrier_follows_the_lsp():
    net = one_link({"address": "203.0.113.1", "adjacency": True}, egress_label="implicit-null")
    near, far = net["A"].lfib.ports["hl-AC"], net["C"].lfib.ports["hl-AC"]
    assert (near.addresses, str(near.peer)) == ((ip_interface("203.0.113.1"),), "203.0.113.129")
    assert (far.addresses, str(far.peer)) == ((ip_interface("203.0.113.129"),), "203.0.113.1")
    assert near.mtu == far.mtu == 1496
    for name, other in ("AC", "CA"):
        trace = net.carry(name, net[name].lfib.resolve(net[name].lfib.ports["hl-AC"].link))
        assert net[other].lfib.ilm[trace.hops[-1][1][0]].port == "hl-AC"
    net.cut("B-C")
    net.run(5)
    assert [net[name].lfib.ports["hl-AC"].link for name in "AC"] == [None, None]
    net.repair("B-C")
    net.run(1)
    assert net["C"].lfib.ports["hl-AC"].addresses == far.addresses
    remove(net, "A", "AC", settle=11)
    assert [leftovers(router) for router in net.routers.values()] == [{}] * 3


def test_a_name_from_the_network_does_not_choose_an_unsafe_interface_name():
    lsps = [lsp("../x y", "A", "C", "B C", link={"id": 1, "adjacency": True, "interface": "ok"})]
    assert list(network("A B C", lsps=lsps)["C"].lfib.ports) == ["hl1"]


def bundle(*users):
    parts = [
        link(f"AC-{via}", 13, f"{via} C", bidirectional=True, bandwidth=rate,
             link={"component": number, "advertise": True})
        for via, number, rate in (("B", 131, "100M"), ("X", 132, "50M"))
    ]  # fmt: skip
    users = [lsp(name, "A", "C", "AC-B", bandwidth=rate) for name, rate in users]
    users[0]["prefixes"] = ["C"]
    return network("A B C", "A X C", lsps=[*parts, *users])


def test_a_bundle_is_one_link_with_the_sum_of_its_components_and_the_largest_lsp_of_one():
    net = bundle(("user", "60M"))
    (listed,), (reverse,) = announced(net["A"]), announced(net["C"])
    assert (listed.bandwidth, listed.unreserved[7], listed.largest_lsp[7]) == (150e6, 90e6, 50e6)
    assert (reverse.remote_id, reverse.bandwidth) == (13, 150e6)


def test_each_lsp_goes_on_one_component_that_has_room():
    net = bundle(("big", "60M"), ("middling", "45M"), ("small", "35M"), ("left out", "10M"))
    assert [name for name, state in states(net).items() if state == "down"] == ["left out"]
    assert [part["reserved"] for part in lsp_links(net["A"])[0]["components"]] == [95e6, 45e6]


def test_an_lsp_moves_when_its_component_fails_and_keeps_its_label():
    net = bundle(("user", "10M"))
    assert links_crossed(net, "A", "C") == ["A-B", "B-C"]
    label = net.lsps()["user"]["out_label"]
    net.cut("B-C")
    net.run(0.005)
    without_loss(net, 300, "AC")
    assert net.trace("A", "C").hops[-1] == ("X-C", (net["C"].lsps()["AC-X"]["in_label"], label))
    assert announced(net["A"])[0].bandwidth == 50e6
    net.repair("B-C")
    without_loss(net, 5, "AC")
    assert announced(net["C"])[0].bandwidth == 150e6


def test_a_component_leaves_with_no_loss_and_the_bundle_goes_with_the_last():
    net = bundle(("user", "10M"))
    remove(net, "A", "AC-B", settle=0)
    without_loss(net, 5, "AC")
    remove(net, "A", "AC-X")
    assert lsp_links(net["A"]) == lsp_links(net["C"]) == []


def test_a_component_unlike_the_rest_of_its_bundle_is_refused():
    def spoil(item):
        return replace(item, actions=item.actions | Actions.PRIVATE)

    net = bundle(("user", "10M"))
    forge(net, "X", "C", rewritten(net.log.last(Kind.PATH, "X"), LinkObject, spoil))
    assert net.log.last(Kind.PATH_ERR, "C").required(ErrorSpec).value == 14


def stitched(*others, two_way=False, **keys):
    control = link("BD-control", 99, "C D", bidirectional=True, link={"plane": "control"})
    segment = link(
        "BD", 24, "C D", link={"stitching": True}, bandwidth="50M", bidirectional=two_way
    )
    whole = lsp("AE", "A", "E", "B BD E", prefixes=["E"], bidirectional=two_way)
    return network("A B C D E", lsps=[control, segment, whole, *others], **keys)


@pytest.mark.parametrize("egress_label", ["real", "implicit-null"])
def test_a_stitched_lsp_has_one_label_all_the_way(egress_label):
    net = stitched(egress_label=egress_label)
    assert depths(net, "A", "E") == [1, 1, 1, int(egress_label == "real")]
    assert net.trace("A", "E").hops[1][1] == (net.lsps()["BD"]["out_label"],)
    assert net.lsps()["AE"]["mtu"] == 1496
    assert "AE" not in net["C"].lsps()


def test_a_segment_is_asked_for_and_declared_ready_as_rfc_5150_says():
    net = stitched()
    path = next(
        s.message for s in net.log.of(Kind.PATH, "C") if 5 in s.message.required(LspAttributes).bits
    )
    assert Actions.STITCHING in path.required(LinkObject).actions
    records = [said.message.required(RecordRoute) for said in net.log.of(Kind.RESV, "C")]
    assert any(AttributesSubobject.of(5) in record.subobjects for record in records)

    def unready(record):
        return RecordRoute(
            tuple(s for s in record.subobjects if type(s) is not AttributesSubobject)
        )

    net = stitched(alter=rewriting("D", Kind.RESV, RecordRoute, unready))
    assert "ready for stitching" in reason(net, "BD")


def test_a_segment_carries_one_lsp_and_then_the_next():
    net = stitched(lsp("second", "A", "E", "B BD E"))
    assert "is a segment that carries another LSP" in reason(net, "second")
    remove(net, "A", "AE", settle=1)
    assert net.all_up()


def test_a_segment_takes_no_lsp_larger_than_itself():
    net = stitched()
    change(net, "A", "AE", bandwidth="51M")
    assert "lacks 51M" in net.lsps()["AE"]["warning"]


def test_either_half_of_a_stitched_lsp_can_be_replaced_with_no_loss():
    net = stitched()
    for router, name in (("B", "BD"), ("A", "AE")):
        change(net, router, name, bandwidth="20M", settle=0)
        without_loss(net, 5, "AE")
        assert net.lsps()[name]["lsp_id"] == 2


def test_a_bidirectional_lsp_is_stitched_in_both_directions():
    net = stitched(two_way=True)
    entry(net["A"], "AE")["link"] = {"id": 15}
    net["A"].reload()
    net.run(5)
    add(net, "E", name="back", to="${A}", path=["${E}%1000000"], prefixes=["${A}/32"])
    assert depths(net, "E", "A") == [2, 2, 2, 2]
