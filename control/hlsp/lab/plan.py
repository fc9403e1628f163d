"""The addresses, interfaces and routes of a lab, derived from its topology with no I/O.

Node n (routers first, from 1) is 198.18.0.n and 2001:db8::n. Link k is 198.19.k.0/30 and
2001:db8:k::/64, with .1 and ::1 at the end that is named first.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address, ip_interface
from itertools import pairwise

from msgspec import Struct, field

from hlsp.lab.topology import LinkSpec, NodeSpec, RouteSpec, Routing, Topology, TopologyError
from hlsp.net import Address, InterfaceAddress, Prefix

_MOST_LINKS = 9999


class End(Struct, frozen=True):
    """One node's interface on a link."""

    node: str
    interface: str
    addresses: tuple[InterfaceAddress, ...]
    link: str
    peer: str

    def address(self, version: int = 4) -> Address:
        for own in self.addresses:
            if own.version == version:
                return own.ip
        raise TopologyError(f"link {self.link} has no IPv6; set `ipv6 = true`")


class Link(Struct, frozen=True):
    name: str  # "A-B", then "A-B-2" for a parallel one
    number: int
    ends: tuple[End, End]
    spec: LinkSpec

    def end(self, node: str) -> End:
        return self.ends[self.ends[1].node == node]


class Route(Struct, frozen=True):
    prefix: Prefix
    via: tuple[End, ...]  # the neighbours' ends


class Node(Struct):
    name: str
    number: int
    is_router: bool
    spec: NodeSpec
    loopbacks: list[InterfaceAddress] = field(default_factory=list)
    ends: list[End] = field(default_factory=list)
    routes: list[Route] = field(default_factory=list)

    @property
    def runs_hlsp(self) -> bool:
        return self.is_router and self.spec.hlsp

    def addresses(self) -> list[Address]:
        """What the node is known by, in each family: its loopback, or a host's first interface."""
        own = self.loopbacks if self.is_router or not self.ends else self.ends[0].addresses
        first = {each.version: each.ip for each in reversed(own)}
        return [first[version] for version in sorted(first)]

    def every_address(self) -> list[InterfaceAddress]:
        return [*self.loopbacks, *(address for end in self.ends for address in end.addresses)]

    def address(self, version: int = 4) -> Address:
        for own in self.addresses():
            if own.version == version:
                return own
        raise TopologyError(f"{self.name} has no IPv{version} address; is `ipv6 = true` missing?")


class Plan:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.nodes: dict[str, Node] = {}
        self.links: dict[str, Link] = {}
        for name in (*topology.routers, *topology.hosts):
            self._add_node(name)
        for name in topology.node:
            self.node(name)
        parallel: Counter[frozenset[str]] = Counter()
        for spec in topology.link:
            for pair in pairwise(spec.between):
                parallel[frozenset(pair)] += 1
                self._add_link(pair, parallel[frozenset(pair)], spec)
        for node in self.nodes.values():
            node.routes = self._routes(node)

    @property
    def routers(self) -> list[Node]:
        return [node for node in self.nodes.values() if node.is_router]

    def node(self, name: str) -> Node:
        if name not in self.nodes:
            raise TopologyError.unknown("router or host", name, self.nodes)
        return self.nodes[name]

    def find_link(self, name: str) -> Link | None:
        """The link "A-B", which may also be written "B-A"."""
        first, _, rest = name.partition("-")
        second, dash, number = rest.partition("-")
        return self.links.get(name) or self.links.get(f"{second}-{first}{dash}{number}")

    def link(self, name: str) -> Link:
        link = self.find_link(name)
        if link is None:
            raise TopologyError.unknown("link", name, self.links)
        return link

    def end(self, node: str, toward: str) -> End:
        """One of `node`'s interfaces, given the name of the neighbour or of the link."""
        link = self.link(toward if "-" in toward else f"{node}-{self.node(toward).name}")
        near = link.end(node)
        if near.node != node:
            raise TopologyError(f"link {link.name} does not reach {node}")
        return near

    def next_hop(self, node: str, toward: str) -> End:
        near = self.end(node, toward)
        return self.links[near.link].end(near.peer)

    def prefixes(self, target: str) -> list[Prefix]:
        """A prefix as written, or the host prefixes of a node."""
        if target.isidentifier():
            return [Prefix.of(address) for address in self.node(target).addresses()]
        try:
            return [Prefix.parse(target)]
        except ValueError as error:
            raise TopologyError(str(error)) from None

    def _add_node(self, name: str) -> None:
        if name in self.nodes:
            raise TopologyError(f"two routers or hosts are named {name}")
        spec = self.topology.node.get(name, NodeSpec())
        node = Node(name, len(self.nodes) + 1, name in self.topology.routers, spec)
        if node.is_router:
            node.loopbacks.append(
                ip_interface(spec.router_id or IPv4Address("198.18.0.0") + node.number)
            )
            if self.topology.ipv6:
                node.loopbacks.append(ip_interface(IPv6Address(f"2001:db8::{node.number}")))
        node.loopbacks += [ip_interface(address) for address in spec.addresses]
        self.nodes[name] = node

    def _add_link(self, pair: tuple[str, str], ordinal: int, spec: LinkSpec) -> None:
        suffix = f"-{ordinal}" if ordinal > 1 else ""
        name = "-".join(pair) + suffix
        if pair[0] == pair[1]:
            raise TopologyError(f"link {name} joins a node to itself")
        number = len(self.links) + 1
        if number > _MOST_LINKS:
            raise TopologyError(f"a lab has at most {_MOST_LINKS} links")
        lap, third = divmod(number, 256)
        ends = []
        for side, (near, far) in enumerate((pair, pair[::-1]), 1):
            addresses = [ip_interface(f"198.19.{third}.{4 * lap + side}/30")]
            if self.topology.ipv6:
                addresses.append(ip_interface(f"2001:db8:{number}::{side}/64"))
            ends.append(End(near, f"to-{far}{suffix}", tuple(addresses), name, far))
            self.node(near).ends.append(ends[-1])
        self.links[name] = Link(name, number, (ends[0], ends[1]), spec)

    def _routes(self, node: Node) -> list[Route]:
        derived: list[Route] = []
        if not node.is_router and node.ends:
            gateway = self.next_hop(node.name, node.ends[0].link)
            derived = [Route(Prefix(own.version, 0, 0), (gateway,)) for own in gateway.addresses]
        elif self.topology.routing is Routing.SHORTEST_PATH:
            derived = list(self._shortest_paths(node))
        written = [r for s in self.topology.route if self.node(s.at) is node for r in self._read(s)]
        return list({route.prefix: route for route in derived + written}.values())

    def _read(self, spec: RouteSpec) -> Iterator[Route]:
        via = tuple(self.next_hop(spec.at, name) for name in spec.via)
        for target in spec.to:
            for prefix in self.prefixes(target):
                via[0].address(prefix.version)  # refuses IPv6 where the link has none
                yield Route(prefix, via)

    def _shortest_paths(self, node: Node) -> Iterator[Route]:
        import networkx  # slow to import, and most labs have no need of it

        graph: networkx.DiGraph[str] = networkx.DiGraph()
        graph.add_node(node.name)
        for link in sorted(self.links.values(), key=lambda link: (-link.spec.metric, -link.number)):
            for end in link.ends:  # of parallel links, the best is added last
                if self.nodes[end.node].is_router:
                    graph.add_edge(end.node, end.peer, weight=link.spec.metric, link=link.name)
        distance, paths = networkx.single_source_dijkstra(graph, node.name)
        assert isinstance(distance, dict)
        assert isinstance(paths, dict)
        known = set(_prefixes_of(node))
        for name in sorted(distance, key=distance.__getitem__)[1:]:
            via = self.next_hop(node.name, graph.edges[node.name, paths[name][1]]["link"])
            for prefix in _prefixes_of(self.nodes[name]):
                if prefix not in known:
                    known.add(prefix)
                    yield Route(prefix, (via,))


def _prefixes_of(node: Node) -> list[Prefix]:
    return [Prefix.of(own.ip, own.network.prefixlen) for own in node.every_address()]
