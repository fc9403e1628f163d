"""Constrained shortest paths over a TE database.

The least metric wins, then the fewest links. The result depends on what the database holds and
never on the order in which it was learnt.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from ipaddress import IPv4Address
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from msgspec import Struct
from msgspec.structs import replace

from hlsp.config.values import color_bits, format_bandwidth
from hlsp.errors import HlspError
from hlsp.mpls.stack import MAX_DEPTH
from hlsp.net import Address
from hlsp.te.database import UNUSABLE, LinkKey, Ted, TeLink

if TYPE_CHECKING:
    from networkx import DiGraph

_METRIC_WEIGHT = 1 << 16  # against 1 for a link, so that the count of links only breaks ties
_TREES_KEPT = 64


def colors_suit(colors: int, exclude: int, include_any: int, include_all: int) -> bool:
    """The three tests of RFC 3209, 4.7.4."""
    return (
        not colors & exclude
        and colors & include_all == include_all
        and (not include_any or bool(colors & include_any))
    )


class Constraints(Struct, frozen=True, cache_hash=True):
    bandwidth: int = 0
    priority: int = 7  # the setup priority
    include_any: int = 0  # masks of colours (RFC 3209, 4.7.4)
    include_all: int = 0
    exclude: int = 0
    avoid: frozenset[Address] = frozenset()  # a router by its ID, or a link by either end
    avoid_links: frozenset[LinkKey] = frozenset()
    avoid_risks: frozenset[int] = frozenset()
    max_depth: int = MAX_DEPTH  # of the stack, with the LSP's own label: 1 is physical links only
    owner: str | None = None  # its links are open to the LSP, beside the shared ones
    any_owner: bool = False
    # What the LSP that this one replaces holds, and will share (RFC 3209, 2.5).
    held: int = 0
    held_on: frozenset[LinkKey] = frozenset()

    def admit(self, link: TeLink) -> bool:
        return (
            link.depth < self.max_depth
            and (link.owner in (None, self.owner) or self.any_owner)
            and colors_suit(link.colors, self.exclude, self.include_any, self.include_all)
            and self._fits(link)
            and not self._avoids(link)
        )

    def _fits(self, link: TeLink) -> bool:
        lacking = self.bandwidth - link.room(self.priority)
        return lacking <= 0 or (lacking <= self.held and link.key in self.held_on)

    def _avoids(self, link: TeLink) -> bool:
        if self.avoid and self.avoid & {link.remote_router, link.local_id, link.remote_id}:
            return True
        if self.avoid_links and link.key in self.avoid_links:
            return True
        return not self.avoid_risks.isdisjoint(link.risks)


def _listed(items: Iterable[object]) -> str:
    return ", ".join(sorted(map(str, items)))


# Each constraint: the fields that lift it, and what a path must do to meet it.
_DEMANDS: dict[str, tuple[dict[str, Any], Callable[[Constraints], str]]] = {
    "bandwidth": (
        {"bandwidth": 0},
        lambda c: f"has {format_bandwidth(c.bandwidth)} of bandwidth at priority {c.priority}",
    ),
    "include_any": (
        {"include_any": 0},
        lambda c: f"includes any of the colours {color_bits(c.include_any)} on each link",
    ),
    "include_all": (
        {"include_all": 0},
        lambda c: f"includes all of the colours {color_bits(c.include_all)} on each link",
    ),
    "exclude": ({"exclude": 0}, lambda c: f"excludes the colours {color_bits(c.exclude)}"),
    "avoid": ({"avoid": frozenset()}, lambda c: f"avoids {_listed(c.avoid)}"),
    "avoid_links": (
        {"avoid_links": frozenset()},
        lambda c: f"avoids the links {_listed(c.avoid_links)}",
    ),
    "avoid_risks": (
        {"avoid_risks": frozenset()},
        lambda c: "avoids the physical links of the LSP that it protects",
    ),
    "max_depth": ({"max_depth": 1 << 32}, lambda c: f"keeps the stack depth to {c.max_depth}"),
    "owner": (
        {"any_owner": True},
        lambda c: "keeps to shared links" + (f' and those of "{c.owner}"' if c.owner else ""),
    ),
}


class NoPathError(HlspError):
    """`unmet` names constraints that cannot be met together, though any fewer of them can."""

    def __init__(self, message: str, unmet: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.unmet = unmet


class PathFinder:
    """Keep one for each database: LSPs with equal constraints share one shortest-path tree."""

    def __init__(self, ted: Ted) -> None:
        self._ted = ted
        self._version = self._shape = -1
        self._graph: DiGraph[int] | None = None
        self._trees: dict[tuple[int, Constraints], dict[int, list[int]]] = {}

    def find(
        self, source: IPv4Address, destination: Address, constraints: Constraints
    ) -> tuple[TeLink, ...]:
        """The links to the router that has `destination` as its ID or on a link."""
        target = self._ted.router_at(destination)
        if target is None or self._ted.router_at(source) is None:
            unknown = destination if target is None else source
            raise NoPathError(f"the TE database has no link to or from {unknown}")
        routers = self._tree(source, constraints).get(int(target))
        if routers is None:
            raise self._explain(source, target, constraints)
        edges = self._current_graph().adj
        best = (
            self._best(edges[near][far]["keys"], constraints) for near, far in pairwise(routers)
        )
        return tuple(link for link in best if link is not None)

    def _tree(self, source: IPv4Address, constraints: Constraints) -> dict[int, list[int]]:
        import networkx  # slow to load, and most daemons never compute a path

        def weight(near: int, far: int, edge: dict[str, Any]) -> int | None:
            link = self._best(edge["keys"], constraints)
            return None if link is None else link.metric * _METRIC_WEIGHT + 1

        if self._version != self._ted.version or len(self._trees) > _TREES_KEPT:
            self._version = self._ted.version
            self._trees.clear()
        key = (int(source), constraints)
        if key not in self._trees:
            graph = self._current_graph()
            self._trees[key] = networkx.single_source_dijkstra_path(graph, key[0], weight=weight)
        return self._trees[key]

    def _best(self, parallel: list[LinkKey], constraints: Constraints) -> TeLink | None:
        links = self._ted.links
        for key in parallel:
            link = links[key]
            if link.metric != UNUSABLE and constraints.admit(link):
                return link
        return None

    def _current_graph(self) -> DiGraph[int]:
        import networkx

        if self._graph is None or self._shape != self._ted.shape:
            self._shape = self._ted.shape
            graph: DiGraph[int] = networkx.DiGraph()
            for key, link in sorted(self._ted.links.items(), key=lambda item: _rank(item[1])):
                near, far = int(link.router), int(link.remote_router)
                if not graph.has_edge(near, far):
                    graph.add_edge(near, far, keys=[])
                graph[near][far]["keys"].append(key)
            self._graph = graph
        return self._graph

    def _explain(
        self, source: IPv4Address, target: IPv4Address, constraints: Constraints
    ) -> NoPathError:
        """Lift each constraint in turn, and put back those without which there is a path."""
        unmet = []
        for name, (lifted, _) in _DEMANDS.items():
            fewer = replace(constraints, **lifted)
            if int(target) in self._tree(source, fewer):
                unmet.append(name)
            else:
                constraints = fewer
        demands = " and ".join(_DEMANDS[name][1](constraints) for name in unmet)
        return NoPathError(
            f"no path from {source} to {target} {demands or 'is in the TE database'}", tuple(unmet)
        )


def _rank(link: TeLink) -> tuple[int, int, int, int]:
    return link.metric, int(link.router), int(link.remote_router), int(link.local_id)
