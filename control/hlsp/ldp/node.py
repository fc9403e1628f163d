"""What all parts of the core share."""

from collections import Counter
from collections.abc import Mapping
from ipaddress import IPv4Address
from itertools import count

from hlsp.clock import Clock
from hlsp.config.ldp import LdpConfig
from hlsp.ldp.actions import Action
from hlsp.ldp.wire.tlv import LdpId
from hlsp.mpls.entries import Owner
from hlsp.mpls.lfib import Lfib
from hlsp.net import Address, Prefix
from hlsp.routing import Route


class Node:
    def __init__(
        self,
        router_id: IPv4Address,
        lfib: Lfib,
        routes: Mapping[Prefix, Route],
        now: float,
        sequence: int,
    ) -> None:
        self.id = LdpId(router_id)
        self.lfib = lfib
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

    def first_hops(self, address: Address) -> list[str | None]:
        """The interfaces by which this router sends to `address`. None stands for a tunnel."""
        host = Prefix.of(address)
        for prefix in map(host.shortened, range(host.length, -1, -1)):
            if (entry := self.lfib.ftn.get(prefix)) is not None:
                if entry.owner not in (Owner.LDP, Owner.STALE):
                    return [None]
                return [getattr(nhlfe.link, "interface", None) for nhlfe in entry.nhlfes]
            if (route := self.routes.get(prefix)) is not None:
                return [hop.interface for hop in route.toward(address)]
        return []
