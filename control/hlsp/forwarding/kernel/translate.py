"""An LFIB entry as a kernel route, and back. The kernel holds whole stacks, so links unfold."""

from collections import Counter
from collections.abc import Iterable, Mapping
from math import gcd

from msgspec.structs import replace

from hlsp.forwarding.kernel.routes import Hop, Kind, Route, in_order
from hlsp.mpls.entries import NO_MTU_LIMIT, Entry, Link, Neighbor, Nhlfe, Owner, Resolved
from hlsp.mpls.stack import ENTRY_SIZE, IPV6_EXPLICIT_NULL, MAX_DEPTH
from hlsp.net import Address, Interface, Prefix

_MOST_COPIES = 24  # of next hops in one label's route, which must fit in 4,096 bytes
_HEAVIEST = 256

Way = tuple[Resolved, int]  # with its weight


class Translator:
    def __init__(self, interfaces: Mapping[str, Interface], links: Mapping[Link, Resolved]) -> None:
        self._interfaces = interfaces
        self._links = links

    def label_route(self, nhlfes: Iterable[Nhlfe]) -> Route | None:
        """The kernel has no weights for labels, so a heavier next hop is listed more often."""
        weights = self._weights(self._ways(nhlfes))
        if len(weights) < 2:
            return Route(tuple(weights)) if weights else None
        unit = max(gcd(*weights.values()), weights.total() / _MOST_COPIES)
        copies = (hop for hop, n in weights.items() for _ in range(max(1, round(n / unit))))
        return Route(in_order(copies))

    def prefix_route(self, prefix: Prefix, entry: Entry, source: Address | None) -> Route:
        ways = [(_labelled(prefix, way), weight) for way, weight in self._ways(entry.nhlfes)]
        weights = self._weights(ways)
        if not weights:
            return Route(kind=Kind.UNREACHABLE)
        hops = tuple(weights)
        if len(hops) > 1:
            unit = max(1, max(weights.values()) / _HEAVIEST)
            hops = in_order(replace(h, weight=max(1, round(weights[h] / unit))) for h in hops)
        limits = [  # the kernel takes the labels off a route's MTU by itself
            limit
            for way, _ in ways
            if (limit := way.mtu + ENTRY_SIZE * len(way.labels))
            < min(self._interfaces[way.neighbor.interface].mtu, NO_MTU_LIMIT)
        ]
        return Route(hops, mtu=min(limits, default=0), source=source)

    def nhlfes(self, route: Route, names: Mapping[int, str]) -> tuple[Nhlfe, ...]:
        """`names` has the interfaces' names by index."""
        return tuple(
            Nhlfe(
                hop.labels,
                Neighbor(names[hop.index], hop.via),
                route.mtu - ENTRY_SIZE * len(hop.labels) if route.mtu else NO_MTU_LIMIT,
                hop.weight * copies,
            )
            for hop, copies in Counter(route.hops).items()
            if hop.via is not None and hop.index in names
        )

    def unfolded(self, entry: Entry) -> Entry:
        """The entry as it would be read back, if the kernel could hold all that it says."""
        nhlfes = tuple(
            Nhlfe(way.labels, way.neighbor, way.mtu, nhlfe.weight, nhlfe.dscp)
            for nhlfe in entry.nhlfes
            if (way := self._resolve(nhlfe))
        )
        return Entry(nhlfes, Owner.STALE, bottom_only=entry.bottom_only, port=entry.port)

    def _resolve(self, nhlfe: Nhlfe) -> Resolved | None:
        lower = self._links.get(nhlfe.link)
        if lower is None or len(lower.labels) + len(nhlfe.labels) > MAX_DEPTH:
            return None
        return lower.carrying(nhlfe)

    def _ways(self, nhlfes: Iterable[Nhlfe]) -> list[Way]:
        """The NHLFEs that are up. The kernel cannot choose by DSCP, so those are a last resort."""
        general: list[Way] = []
        selective: list[Way] = []
        for nhlfe in nhlfes:
            way = self._resolve(nhlfe)
            if way and (interface := self._interfaces.get(way.neighbor.interface)) and interface.up:
                (selective if nhlfe.dscp else general).append((way, nhlfe.weight))
        return general or selective

    def _weights(self, ways: Iterable[Way]) -> Counter[Hop]:
        weights: Counter[Hop] = Counter()
        for way, weight in ways:
            index = self._interfaces[way.neighbor.interface].index
            weights[Hop(index, way.neighbor.address, way.labels)] += weight
        return weights


def _labelled(prefix: Prefix, way: Resolved) -> Resolved:
    """The kernel sends IPv6 to an IPv4 neighbour only beneath a label."""
    if prefix.version == 6 and way.neighbor.address.version == 4 and not way.labels:
        return replace(way, labels=(IPV6_EXPLICIT_NULL,))
    return way
