"""What all parts of the core share."""

from collections import Counter
from collections.abc import Mapping
from ipaddress import IPv4Address
from itertools import count

from hlsp.clock import Clock
from hlsp.config.ldp import LdpConfig
from hlsp.ldp.actions import Action
from hlsp.ldp.wire.tlv import LdpId
from hlsp.mpls.entries import Neighbor
from hlsp.net import Address, Prefix
from hlsp.routing import Route


class Node:
    def __init__(
        self, router_id: IPv4Address, routes: Mapping[Prefix, Route], now: float, sequence: int
    ) -> None:
        self.id = LdpId(router_id)
        self.routes = routes  # the machine's live table
        self.clock = Clock(now)
        self.sequence = sequence  # of the configuration (RFC 5036, 3.5.2)
        self.config = LdpConfig()
        self.transports: dict[int, Address] = {}  # by IP version; empty while LDP is off
        self.counters: Counter[str] = Counter()
        self.actions: list[Action] = []
        self.connections = count(1)
        self.unsaved = False  # what a restart needs has changed

    @property
    def dual_stack(self) -> int | None:
        """The IP version preferred for sessions, if both are enabled (RFC 7552, 6.1.1)."""
        return self.config.transport_preference.version if len(self.transports) > 1 else None

    def toward(self, address: Address) -> tuple[Neighbor, ...]:
        """Where an IP packet for `address` would go."""
        host = Prefix.of(address)
        matches = (self.routes.get(host.shortened(n)) for n in range(host.length, -1, -1))
        route = next(filter(None, matches), None)
        return route.toward(address) if route else ()
