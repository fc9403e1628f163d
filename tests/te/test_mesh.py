from collections import Counter
from ipaddress import IPv4Address

import pytest

from hlsp.config.loader import ConfigError, validate
from hlsp.config.router import RouterConfig
from hlsp.net import Prefix
from hlsp.te.mesh import link_id, mesh_lsps, mesh_rules


def router(n):
    return f"198.18.0.{n}"


def mesh(numbers, name="core", **keys):
    members = [{"router": router(n), "prefixes": [f"198.19.{n}.0/24"]} for n in numbers]
    return {"name": name, "members": members, **keys}


def tree(**parents):
    members = [{"router": router(n[1:]), "parent": router(up)} for n, up in parents.items()]
    return {"name": "core", "shape": "tree", "members": [router(1), *members]}


def listed(numbers, *pairs, **keys):
    return mesh(numbers, shape="listed", tunnels=[list(map(router, p)) for p in pairs], **keys)


def configure(n, *meshes, **keys):
    return validate({"router_id": router(n), "mesh": meshes, **keys}, RouterConfig, "r.toml")


def lsps_at(n, *meshes):
    config = configure(n, *meshes)
    return {lsp.name: lsp for lsp in mesh_lsps(config.mesh, config.router_id)}


def everywhere(numbers, *meshes):
    """Each member's LSPs, and the LSP behind each link."""
    lsps = {IPv4Address(router(n)): lsps_at(n, *meshes) for n in numbers}
    links = {
        (at, link.id): lsp for at, own in lsps.items() for lsp in own.values() for link in lsp.link
    }
    return lsps, links


def stops(lsp):
    return [hop.address.packed[3] for hop in lsp.path[1:]] + [lsp.to.packed[3]]


FIVE = range(1, 6)


@pytest.mark.parametrize(
    ("table", "base_lsps", "from_2_to_5"),
    [
        (mesh(FIVE), 10, [1, 5]),
        (mesh(FIVE, shape="hub", hub=router(3)), 8, [3, 5]),
        (tree(n2=1, n3=1, n4=3, n5=4), 8, [1, 3, 4, 5]),
        (listed(FIVE, (1, 2), (2, 3), (3, 4), (4, 5), (2, 4)), 10, [4, 5]),
    ],
    ids=["ring", "hub", "tree", "listed"],
)
def test_each_path_follows_links_that_the_other_members_form(table, base_lsps, from_2_to_5):
    lsps, links = everywhere(FIVE, table)
    assert len(links) == base_lsps
    for source, own in lsps.items():
        hlsps = [lsp for lsp in own.values() if lsp.path]
        assert {lsp.to for lsp in hlsps} == lsps.keys() - {source}
        for lsp in hlsps:
            at = source
            for hop in lsp.path:
                at = links[at, hop.link].to
            assert at == lsp.to
    assert stops(lsps_at(2, table)["core/198.18.0.5"]) == from_2_to_5


def test_an_hlsp_takes_the_far_members_prefixes():
    assert lsps_at(1, mesh(FIVE))["core/198.18.0.3"].prefixes == (Prefix.parse("198.19.3.0/24"),)


def test_link_ids_stay_as_released_since_members_upgrade_one_at_a_time():
    assert link_id("core/base/198.18.0.2") == 3_429_936_432


def test_a_join_changes_only_the_paths_that_cross_the_gap():
    before, after = lsps_at(1, mesh(FIVE)), lsps_at(1, mesh([1, 2, 3, 4, 9, 5]))
    assert after.keys() - before.keys() == {"core/198.18.0.9"}
    assert [name for name in before if before[name] != after[name]] == ["core/198.18.0.4"]


@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_rings_have_no_tunnel_twice(size):
    assert len(lsps_at(1, mesh(range(1, size + 1)))) == 2 * (size - 1)


@pytest.mark.parametrize("standby", [False, True])
def test_a_base_tunnel_reserves_what_crosses_it(standby):
    lsps, links = everywhere(range(1, 7), mesh(range(1, 7), bandwidth="10M", standby=standby))
    crossing = Counter()
    for lsp in (lsp for own in lsps.values() for lsp in own.values()):
        crossing.update({(hop.address, hop.link): lsp.bandwidth for hop in lsp.path})
    assert crossing == {key: lsp.bandwidth for key, lsp in links.items()}


def test_a_standby_goes_the_other_way_round():
    own = lsps_at(1, mesh(FIVE, standby=True))
    standby = own["core/standby/198.18.0.3"]
    assert (stops(own[standby.standby_for]), stops(standby)) == ([2, 3], [5, 4, 3])


def test_a_mesh_stands_on_just_those_hlsps_of_its_carrier_that_it_needs():
    blue = mesh([1, 3], "blue", over="core", owner="blue")
    lsps, links = everywhere(FIVE, mesh(FIVE), blue)
    own = lsps[IPv4Address(router(1))]
    base = own["blue/base/198.18.0.3"]
    (hop,) = base.path
    assert links[hop.address, hop.link].name == "core/198.18.0.3"
    assert not own["core/198.18.0.4"].link
    assert base.owner == own["blue/198.18.0.3"].owner == "blue"


def test_only_members_have_a_part_and_only_members_are_accepted():
    config = configure(1, mesh([1, 2]), mesh([3, 4], "other"))
    (rule,) = mesh_rules(config.mesh, config.router_id)
    assert list(map(str, rule.accept_from)) == ["198.18.0.1/32", "198.18.0.2/32"]
    assert lsps_at(9, mesh(FIVE)) == {}


@pytest.mark.parametrize(
    ("meshes", "cause"),
    [
        ([mesh([1, 2, 1])], "member 198.18.0.1 is listed 2 times"),
        ([mesh(FIVE), mesh(FIVE)], 'mesh "core" is listed 2 times'),
        ([mesh(FIVE, hub=router(1))], '`hub` belongs to shape = "hub"'),
        ([mesh(FIVE, shape="hub", hub=router(9))], "198.18.0.9, which is not a member"),
        ([tree(n2=3, n3=4, n4=2)], "no base tunnels lead from 198.18.0.1 to 198.18.0.2"),
        ([tree(n2=2)], "joins 198.18.0.2 to itself"),
        ([listed([1, 2], (1, 2), (2, 1))], "198.18.0.1 and 198.18.0.2 is listed 2 times"),
        ([mesh(FIVE, shape="hub", standby=True)], "needs a second way"),
        (
            [listed([1, 2, 3, 4], (1, 2), (2, 3), (3, 1), (3, 4), standby=True)],
            "no standby to 198.18.0.4",
        ),
        ([mesh(range(1, 131))], "crosses 65 base tunnels"),
        ([mesh(FIVE, over="core")], "no mesh of that name is listed before"),
        ([mesh([1, 2]), mesh([1, 3], "up", over="core")], "198.18.0.3 is not a member of that"),
        ([mesh(FIVE, owner="red"), mesh(FIVE, "up", over="core")], 'only "red" may cross'),
    ],
)
def test_a_mesh_that_cannot_work_is_refused_with_its_cause(meshes, cause):
    with pytest.raises(ConfigError, match=cause):
        configure(1, *meshes)


def test_an_lsp_may_not_take_a_name_from_the_mesh():
    with pytest.raises(ConfigError, match="is listed 2 times"):
        configure(1, mesh(FIVE), lsp=[{"name": "core/198.18.0.2", "to": router(2)}])
