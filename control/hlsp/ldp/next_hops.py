"""Which peers a route leads to, and over which links (RFC 5036, 2.7; RFC 7552, 8)."""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import IPv4Address

from msgspec import Struct

from hlsp.ldp.remote import Remote
from hlsp.ldp.wire.tlv import LdpId
from hlsp.mpls.entries import Link, Neighbor, Owner, Tunnel
from hlsp.net import ADDRESS_BITS, Address, Prefix
from hlsp.routing import Route, RouteKind

_MOST_REMEMBERED = 1 << 14


class LspLink(Struct, frozen=True, cache_hash=True):
    """An LSP that starts here, is up, and is a link."""

    tunnel: Tunnel
    tail: IPv4Address
    prefixes: tuple[Prefix, ...] = ()  # it is the route to these
    port: str | None = None  # and routes may lead through this interface


Via = Route | tuple[LspLink, ...]


class Ways(Struct, frozen=True):
    kind: RouteKind
    peers: tuple[tuple[Link, Remote], ...] = ()
    outside: bool = False  # no next hop is in the label switching network (RFC 5036, 2.6.1.2)
    owner: Owner = Owner.LDP


class NextHops:
    def __init__(self) -> None:
        self.remotes: dict[LdpId, Remote] = {}
        self._enabled: frozenset[str] = frozenset()
        self._ports: dict[str | None, LspLink] = {}
        self._known: dict[Via, Ways] = {}
        self._latest: tuple[Via | None, Ways | None] = None, None
        self._gateways: set[Address] = set()  # every next hop that has been asked about

    def configure(self, enabled: frozenset[str], links: Iterable[LspLink]) -> bool:
        """Take the interfaces and links that run LDP. Says whether any route may be affected."""
        before = self._enabled, self._ports
        self._enabled = enabled
        self._ports = {link.port: link for link in links if link.port}
        self.forget()
        return before != (self._enabled, self._ports)

    def forget(self) -> None:
        self._known.clear()
        self._latest = None, None

    def leads_to(self, addresses: Iterable[Address]) -> bool:
        """Whether any of these may be some FEC's next hop."""
        return not self._gateways.isdisjoint(addresses) or len(self._gateways) >= _MOST_REMEMBERED

    def of(self, via: Via) -> Ways:
        last, ways = self._latest
        if via is last and ways is not None:  # comparing equal routes costs more than all the rest
            return ways
        ways = self._known.get(via)
        if ways is None:
            if len(self._known) >= _MOST_REMEMBERED:
                self.forget()
            ways = self._known[via] = self._find(via)
        self._latest = via, ways
        return ways

    def on_link(self, prefix: Prefix, route: Route) -> Ways:
        """On an unnumbered link, a host route with no gateway is the way to the neighbour."""
        if route.interface in self._enabled and prefix.length == ADDRESS_BITS[prefix.version]:
            route = Route(next_hops=route.toward(prefix.address))
        return self.of(route)

    def _find(self, via: Via) -> Ways:
        hops: list[Neighbor | LspLink]
        if not isinstance(via, Route):
            hops = list(via)
        elif via.kind is RouteKind.CONNECTED and via.interface in self._ports:
            hops = [self._ports[via.interface]]
        elif via.kind is RouteKind.GATEWAY:
            hops = [self._ports.get(hop.interface, hop) for hop in via.next_hops]
        else:
            return Ways(via.kind)
        peers = tuple(
            (hop.tunnel if isinstance(hop, LspLink) else hop, remote)
            for hop in dict.fromkeys(hops)
            if (remote := self._peer_at(hop))
        )
        inside = any(isinstance(hop, LspLink) or hop.interface in self._enabled for hop in hops)
        nested = any(isinstance(link, Tunnel) for link, _ in peers)
        return Ways(
            RouteKind.GATEWAY, peers, not inside, Owner.LDP_OVER_RSVP if nested else Owner.LDP
        )

    def _peer_at(self, hop: Neighbor | LspLink) -> Remote | None:
        """A label from a per-interface space means nothing at the end of an LSP."""
        if isinstance(hop, LspLink):
            return self.remotes.get(LdpId(hop.tail))
        if hop.interface not in self._enabled:
            return None
        if len(self._gateways) < _MOST_REMEMBERED:
            self._gateways.add(hop.address)
        adjacent = (each for each in self.remotes.values() if hop.interface in each.interfaces)
        return next((each for each in adjacent if hop.address in each.addresses), None)
