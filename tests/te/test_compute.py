import random
from ipaddress import IPv4Address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from hlsp.te.compute import Constraints, NoPathError, PathFinder
from hlsp.te.database import (
    UNUSABLE,
    Source,
    Ted,
    TeLink,
    at_every_priority,
    physical_risks,
    risk_of,
)

M = 10**6


def router(n):
    return IPv4Address(f"192.0.2.{n}")


def end(near, far):
    return IPv4Address(f"198.18.{near}.{far}")


def wire(near, far, **fields):
    ends = end(near, far), end(far, near)
    return TeLink(router(near), router(far), *ends, risks=physical_risks(*ends), **fields)


def database(*links):
    ted = Ted(router(1))
    ted.learn(Source.FILE, links)
    return ted


def route(ted, to=4, **constraints):
    path = PathFinder(ted).find(router(1), router(to), Constraints(**constraints))
    return [link.remote_router.packed[3] for link in path]


def diamond(short=None, long=None):
    """From 1 to 4 by 2, or the longer way by 3. The arguments describe the links into 4."""
    return database(
        wire(1, 2, colors=6),
        wire(2, 4, **(short or {})),
        wire(1, 3, metric=5, colors=6),
        wire(3, 4, **{"colors": 6, **(long or {})}),
    )


NARROW = {"unreserved": at_every_priority(10 * M)}
CASES = {
    "bandwidth": (NARROW, {"bandwidth": 20 * M}, "has 20M of bandwidth at priority 7"),
    "include_any": ({"colors": 1}, {"include_any": 12}, r"any of the colours \[2, 3\]"),
    "include_all": ({"colors": 2}, {"include_all": 6}, r"all of the colours \[1, 2\]"),
    "exclude": ({"colors": 1}, {"exclude": 1}, r"excludes the colours \[0\]"),
    "max_depth": ({"depth": 2}, {"max_depth": 2}, "stack depth to 2"),
    "owner": ({"owner": "red"}, {"owner": "blue"}, 'shared links and those of "blue"'),
}


@pytest.mark.parametrize("name", CASES)
def test_a_constraint_turns_the_path_and_is_named_when_no_path_is_left(name):
    link, constraints, words = CASES[name]
    assert route(diamond(link), **constraints) == [3, 4]
    with pytest.raises(NoPathError, match=words) as error:
        route(diamond(link, link), **constraints)
    assert error.value.unmet == (name,)


@pytest.mark.parametrize(
    "constraints",
    [
        {"avoid": frozenset({router(2)})},
        {"avoid": frozenset({end(2, 4)})},
        {"avoid": frozenset({end(4, 2)})},
        {"avoid_links": frozenset({wire(2, 4).key})},
        {"avoid_risks": frozenset({risk_of(end(4, 2))})},
    ],
)
def test_what_is_to_be_avoided_is_avoided(constraints):
    assert route(diamond()) == [2, 4]
    assert route(diamond(), **constraints) == [3, 4]


def test_constraints_that_fail_only_together_are_named_together():
    with pytest.raises(NoPathError, match=r"20M of .* and excludes") as error:
        route(diamond(NARROW, {"colors": 1}), bandwidth=20 * M, exclude=1, max_depth=3)
    assert error.value.unmet == ("bandwidth", "exclude")


def test_a_broken_network_blames_no_constraint():
    with pytest.raises(NoPathError, match="is in the TE database") as error:
        route(database(wire(1, 2), wire(2, 4, metric=UNUSABLE)), bandwidth=M)
    assert error.value.unmet == ()
    with pytest.raises(NoPathError, match=r"no link to or from 192\.0\.2\.9"):
        route(diamond(), to=9)


def test_an_owner_may_cross_its_own_link():
    assert route(diamond({"owner": "red"}), owner="red") == [2, 4]
    assert route(diamond({"owner": "red"})) == [3, 4]


def test_a_better_priority_sees_bandwidth_that_it_can_preempt():
    ted = diamond({"unreserved": (50 * M,) * 4 + (0,) * 4})
    assert route(ted, bandwidth=50 * M, priority=3) == [2, 4]
    assert route(ted, bandwidth=50 * M, priority=4) == [3, 4]


def test_an_lsp_must_fit_one_component_of_a_bundle():
    ted = diamond({"largest_lsp": at_every_priority(10 * M)})
    assert route(ted, bandwidth=11 * M) == [3, 4]


def test_a_replacement_counts_the_bandwidth_that_it_shares():
    held = {"held": 15 * M, "held_on": frozenset({wire(2, 4).key})}
    assert route(diamond(NARROW), bandwidth=25 * M, **held) == [2, 4]
    assert route(diamond(NARROW), bandwidth=26 * M, **held) == [3, 4]


def test_a_link_address_stands_for_its_router():
    path = PathFinder(diamond()).find(router(1), end(4, 3), Constraints())
    assert path[-1] == wire(2, 4)


def test_the_finder_follows_the_database():
    ted = diamond()
    finder, wanted = PathFinder(ted), Constraints(bandwidth=M)
    direct = TeLink(router(1), router(4), 7, metric=2, depth=1)
    assert len(finder.find(router(1), router(4), wanted)) == 2
    ted.put(direct)
    assert finder.find(router(1), router(4), wanted) == (direct,)
    ted.put(replace(direct, unreserved=at_every_priority(0)))
    assert len(finder.find(router(1), router(4), wanted)) == 2


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(*[st.integers(1, 5)] * 2, st.integers(1, 3), st.booleans()), min_size=8))
def test_the_path_is_the_shortest_and_does_not_depend_on_the_order_of_learning(edges):
    links = [
        TeLink(router(near), router(far), n, metric=metric, colors=int(red))
        for n, (near, far, metric, red) in enumerate(edges)
        if near != far
    ]
    distance = {router(1): 0}
    for link in links * 5:  # Bellman-Ford
        if link.router in distance and not link.colors:
            reached = distance[link.router] + link.metric
            distance[link.remote_router] = min(reached, distance.get(link.remote_router, reached))

    def find(order):
        return PathFinder(database(*order)).find(router(1), router(5), Constraints(exclude=1))

    if router(5) not in distance:
        with pytest.raises(NoPathError):
            find(links)
        return
    assert sum(link.metric for link in find(links)) == distance[router(5)]
    assert find(links) == find(random.Random(0).sample(links, len(links)))
