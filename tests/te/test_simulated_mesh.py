"""Meshes, signalled by the real RSVP cores on a fake clock."""

from itertools import permutations

import pytest

from hlsp.lab.simulation import Simulation

EDGES = [f"PE{number}" for number in range(1, 7)]
DRAIN = 20
SHAPES = {
    "ring": {},
    "hub": {"shape": "hub", "hub": "PE3"},
    "tree": {
        "shape": "tree",
        "members": [{"router": "PE1", "prefixes": ["PE1"]}]
        + [
            {"router": f"PE{n}", "parent": f"PE{n // 2}", "prefixes": [f"PE{n}"]}
            for n in range(2, 7)
        ],
    },
    "listed": {
        "shape": "listed",
        "tunnels": [[f"PE{a}", f"PE{b}"] for a, b in ("12", "23", "31", "34", "45", "56", "64")],
    },
}


def network(*meshes, bandwidth="1G", **changes):
    """Every edge router has a link to each of two core routers."""
    links = [{"between": ["P1", edge, "P2"], "bandwidth": bandwidth} for edge in EDGES]
    topology = {
        "version": 1,
        "routers": [*EDGES, "P1", "P2"],
        "interface": {"rsvp": True},
        "link": links,
        "config": {"rsvp": {"hello_interval": 10}},  # or hellos are most of the work
        "mesh": [{"name": "m", "members": EDGES, "drain": DRAIN} | mesh for mesh in meshes],
    }
    return Simulation(topology, **changes)


def built(*meshes, **changes):
    net = network(*meshes, **changes)
    assert net.run_until(net.all_up), down(net)
    net.run(5)
    return net


def heads(net):
    running = (router for router in net.routers.values() if router.running)
    return [lsp for router in running for lsp in router.lsps("ingress").values()]


def down(net):
    return {(lsp["from"], lsp["name"]): lsp["reason"] for lsp in heads(net) if lsp["reason"]}


def base_tunnels(net):
    return [lsp for lsp in heads(net) if "/base/" in lsp["name"]]


def unreached(net, members=EDGES):
    return [(a, b) for a, b in permutations(members, 2) if net.trace(a, b).end != b]


def edges_crossed(net, source, target):
    links = [link for link, _ in net.trace(source, target).hops]
    return [next(end for end in link.split("-") if end in EDGES) for link in links[1::2]]


def hlsp(net, source, target, kind=""):
    return net[source].lsps("ingress")[f"m/{kind}{net.address(target)}"]


def lossless(net, members):
    """A check for every step of a run: each change to any table must leave these connected."""
    checked = None

    def check():
        nonlocal checked
        lfibs = [router.lfib for router in net.routers.values()]
        tables = [dict(table) for lfib in lfibs for table in (lfib.ilm, lfib.ftn, lfib.tunnels)]
        if tables != checked:
            assert not unreached(net, members), f"at {net.now:.3f} s"
            checked = tables

    return check


def reload_in_turn(net, mesh, order, undisturbed):
    """Members take a new text for their first mesh, seconds apart."""
    check = lossless(net, undisturbed)
    for name in order:
        net[name].config["mesh"] = [mesh, *net[name].config.get("mesh", [])[1:]]
        net[name].reload()
        net.run(2, check)
    net.run(DRAIN + 5, check)


def mesh_text(**mesh):
    return network(mesh, start=False)["PE1"].config["mesh"][0]


@pytest.mark.parametrize(
    ("shape", "tunnels", "from_2_to_6"),
    [
        ("ring", 12, ["PE1", "PE6"]),
        ("hub", 10, ["PE3", "PE6"]),
        ("tree", 10, ["PE1", "PE3", "PE6"]),
        ("listed", 14, ["PE3", "PE4", "PE6"]),
    ],
)
def test_every_shape_joins_all_pairs_and_keeps_hlsps_out_of_the_core(shape, tunnels, from_2_to_6):
    net = built(SHAPES[shape])
    net.run(170)  # longer than any state lasts without its refreshes
    assert not unreached(net)
    assert (len(base_tunnels(net)), len(heads(net))) == (tunnels, tunnels + 30)
    assert edges_crossed(net, "PE2", "PE6") == from_2_to_6
    assert len(net["P1"].lfib.ilm) + len(net["P2"].lfib.ilm) == tunnels
    assert all("/base/" in name for core in ("P1", "P2") for name in net[core].lsps())


@pytest.mark.parametrize("seed", range(3))
def test_a_mesh_forms_whatever_order_routers_start_in_and_with_messages_lost(seed):
    net = network({}, seed=seed, start=False)
    net.loss, net.jitter = 0.1, 0.05
    for router in net.random.sample(list(net.routers.values()), 8):
        router.start()
        net.run(3)
    assert net.run_until(lambda: not unreached(net), limit=120), down(net)


@pytest.mark.parametrize("shape", ["ring", "hub"])
def test_a_member_leaves_and_joins_again_and_nobody_else_loses_a_packet(shape):
    net = built(SHAPES[shape])
    others = [edge for edge in EDGES if edge != "PE2"]
    fewer = mesh_text(**SHAPES[shape], members=others)
    reload_in_turn(net, fewer, net.random.sample(EDGES, 6), others)
    assert not net["PE2"].lsps()
    assert not net["PE2"].lfib.ilm
    assert len(heads(net)) == {"ring": 10, "hub": 8}[shape] + 20
    reload_in_turn(net, mesh_text(**SHAPES[shape]), net.random.sample(EDGES, 6), others)
    assert not unreached(net)
    assert len(heads(net)) == {"ring": 12, "hub": 10}[shape] + 30


def test_a_join_leaves_the_lsps_that_need_not_move_as_they_were():
    net = built({"shape": "hub", "members": EDGES[:-1]})
    before = heads(net)
    reload_in_turn(net, mesh_text(shape="hub"), EDGES, [])
    assert not unreached(net)
    assert [lsp for lsp in before if lsp not in heads(net)] == []


@pytest.mark.parametrize("shape", ["hub", "tree"])
def test_a_ring_becomes_another_shape_and_loses_no_packet(shape):
    net = built({})
    reload_in_turn(net, mesh_text(**SHAPES[shape]), EDGES, EDGES)
    assert len(base_tunnels(net)) == 10
    assert not down(net)


def test_base_tunnels_find_a_way_round_a_core_router_that_fails():
    net = built({})
    for edge in EDGES:
        net.cut(f"P1-{edge}")
    assert unreached(net)
    assert net.run_until(lambda: not unreached(net)), down(net)


def test_a_member_whose_daemon_restarts_goes_on_switching_for_the_others():
    net = built({})
    net["PE2"].kill()
    net.run(10)
    net["PE2"].start()
    net.run(200, lossless(net, EDGES))
    assert not down(net)


def test_standbys_carry_the_others_traffic_round_a_member_that_fails():
    net = built({"standby": True})
    assert edges_crossed(net, "PE1", "PE3") == ["PE2", "PE3"]
    for core in ("P1", "P2"):
        net.cut(f"{core}-PE2")
    net.run(0.05)
    assert not unreached(net, [edge for edge in EDGES if edge != "PE2"])
    assert edges_crossed(net, "PE1", "PE3") == ["PE6", "PE5", "PE4", "PE3"]
    assert hlsp(net, "PE1", "PE3", "standby/")["active"]
    for core in ("P1", "P2"):
        net.repair(f"{core}-PE2")
    assert net.run_until(net.all_up), down(net)
    assert edges_crossed(net, "PE1", "PE3") == ["PE2", "PE3"]


def test_a_base_tunnel_has_just_the_bandwidth_of_the_hlsps_in_it():
    net = built({"shape": "hub", "bandwidth": "10M"})
    tunnels = [link for link in net["PE2"].links().values() if link.get("role") == "ingress"]
    assert [(link["bandwidth"], link["reserved"]) for link in tunnels] == [(50e6, 50e6)]


@pytest.mark.parametrize("variant", [{}, {"shape": "hub"}, {"standby": True}])
def test_reservations_follow_a_join_and_a_leave_with_no_packet_lost(variant):
    terms, others = variant | {"bandwidth": "10M"}, EDGES[:-1]
    net = built(terms | {"members": others})
    for members in (EDGES, others):
        reload_in_turn(net, mesh_text(**terms, members=members), EDGES, others)
        assert not unreached(net, members)
        assert not [lsp for lsp in heads(net) if lsp["changing"]]
        links = [link for edge in members for link in net[edge].links().values()]
        tunnels = [link for link in links if link.get("role") == "ingress"]
        assert all(link["bandwidth"] == link["reserved"] for link in tunnels)


def test_a_mesh_that_does_not_fit_says_so():
    net = network({"shape": "hub", "bandwidth": "10M"}, bandwidth="40M")
    net.run(10)
    assert "has 50M of bandwidth" in hlsp(net, "PE2", "PE3")["reason"]


CARRIER = {"name": "carrier", "members": [{"router": edge} for edge in EDGES]}
SITES = ["PE1", "PE3", "PE5"]


def test_a_mesh_on_a_mesh_is_unknown_to_the_carriers_other_routers():
    real_labels = {"rsvp": {"egress_label": "real"}}
    net = built(CARRIER, {"over": "carrier", "members": SITES}, config=real_labels)
    assert not unreached(net, SITES)
    assert {len(stack) for _, stack in net.trace("PE1", "PE3").hops} == {4}
    assert all(name.startswith("carrier/") for name in net["PE2"].lsps())
    assert all(name.startswith("carrier/base/") for name in net["P1"].lsps())


def test_a_customer_loses_no_packet_while_its_carrier_changes_shape():
    net = built(CARRIER, {"over": "carrier", "members": SITES})
    reload_in_turn(net, mesh_text(**CARRIER, shape="hub", hub="PE4"), EDGES, SITES)
    assert edges_crossed(net, "PE1", "PE3") == ["PE4", "PE3"]


def test_only_its_owners_lsps_may_cross_an_owned_mesh():
    net = built({"owner": "blue"})
    path = hlsp(net, "PE1", "PE2", "base/")["links"]
    to = str(net.address("PE2"))
    owners = {"ours": {"owner": "blue"}, "theirs": {"owner": "red"}, "anyone's": {}}
    net["PE1"].config["lsp"] = [
        {"name": name, "to": to, "path": path, **owner} for name, owner in owners.items()
    ]
    net["PE1"].reload()
    net.run(5)
    assert not unreached(net)
    assert {name for _, name in down(net)} == {"theirs", "anyone's"}
    assert all('is owned by "blue"' in reason for reason in down(net).values())


def test_a_router_that_is_not_on_the_others_lists_gets_no_link():
    net = built({"members": EDGES[:-1]})
    net["PE6"].config["mesh"] = [mesh_text()]
    net["PE6"].reload()
    net.run(5)
    assert "policy" in hlsp(net, "PE6", "PE1", "base/")["reason"].lower()
    assert not unreached(net, EDGES[:-1])
