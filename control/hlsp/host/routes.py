"""The kernel's main routing table, and its local addresses, as a feed of changes.

The kernel announces most changes exactly. Some it makes in silence (when a link or an address
goes) or announces in part (one hop of an IPv6 multipath route), and after those the table is read
again, so that subscribers only ever see true differences.
"""

import asyncio
import time
from collections.abc import Mapping

from hlsp.events import Event
from hlsp.forwarding.backend import ROUTE_PROTOCOL
from hlsp.host import netlink
from hlsp.host.interfaces import Interfaces
from hlsp.host.route_messages import (
    NHMSG,
    RTM_DELNEXTHOP,
    RTM_DELROUTE,
    RTM_GETNEXTHOP,
    RTM_GETROUTE,
    RTM_NEWNEXTHOP,
    RTM_NEWROUTE,
    RTMSG,
    Candidate,
    RouteDecoder,
)
from hlsp.mpls.entries import Neighbor
from hlsp.net import Address, Interface, Prefix
from hlsp.routing import Route, RouteChanges

RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_NEXTHOP = 7, 11, 32

_TABLE_AT = 4  # in a route's message

BUFFER = 1 << 25  # the kernel doubles it, and charges about 1 kB for each notification
SETTLE = 0.02  # the kernel tells of a link before it has finished with that link's routes
RESYNC_SHARE = 0.25  # of the daemon's time, at most, goes to reading a table that keeps changing

Candidates = tuple[Candidate, ...]  # a prefix's routes, lowest metric first


class Routes:
    """`table` has each prefix's best route, and `changed` gives batches of differences to it."""

    def __init__(self, interfaces: Interfaces, buffer: int = BUFFER) -> None:
        self.changed: Event[[RouteChanges]] = Event()
        self._interfaces = interfaces
        self._decoder = RouteDecoder(interfaces)
        self._best: dict[Prefix, Route] = {}
        self._candidates: dict[Prefix, Candidates] = {}
        self._pending: asyncio.TimerHandle | None = None
        self._rested_at = 0.0
        groups = (RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_NEXTHOP)
        self._monitor = netlink.Monitor(groups, self._handle, self._resync_soon, buffer)
        self._monitor.ignore(_TABLE_AT, ROUTE_PROTOCOL)  # hlsp's own table, which has that number
        self._resync()
        interfaces.changed.subscribe(self._follow_interface)

    @property
    def table(self) -> Mapping[Prefix, Route]:
        return self._best

    @property
    def overflows(self) -> int:
        return self._monitor.overflows

    def lookup(self, address: Address) -> tuple[Prefix, Route] | None:
        """The longest match."""
        host = Prefix.of(address)
        for length in range(host.length, -1, -1):
            if (route := self._best.get(prefix := host.shortened(length))) is not None:
                return prefix, route
        return None

    def next_hops(self, address: Address) -> tuple[Neighbor, ...]:
        """Where a packet for `address` would go. Nowhere, if it is ours or has no route."""
        match = self.lookup(address)
        return () if match is None else match[1].toward(address)

    def close(self) -> None:
        self._interfaces.changed.unsubscribe(self._follow_interface)
        if self._pending is not None:
            self._pending.cancel()
        self._monitor.close()

    def _follow_interface(self, old: Interface | None, new: Interface | None) -> None:
        self._decoder.forget()
        if old is None or new is None or old.up != new.up or {*old.addresses} - {*new.addresses}:
            self._resync_soon()

    def _handle(self, messages: list[netlink.Message]) -> None:
        touched = []
        for kind, flags, body in messages:
            if kind in (RTM_NEWNEXTHOP, RTM_DELNEXTHOP):
                if self._decoder.update_next_hop(kind, body):
                    self._resync_soon()
            elif (decoded := self._decoder.decode(body)) is not None:
                prefix, candidate = decoded
                if self._update(kind, flags, prefix, candidate):
                    touched.append(prefix)
                else:
                    self._resync_soon()
        self._publish(touched)

    def _update(self, kind: int, flags: int, prefix: Prefix, new: Candidate) -> bool:
        """Follow one notification, or return False if it does not say what the table now holds."""
        known = self._candidates.get(prefix)
        if known is None:
            if kind == RTM_NEWROUTE and not new.own:
                self._candidates[prefix] = new.alone
            return True
        others = [old for old in known if old.metric != new.metric]
        rivals = len(known) - len(others)
        if new.own:
            return not (rivals and flags & netlink.NLM_F_REPLACE)
        if kind == RTM_DELROUTE:
            if rivals > 1 or (rivals and new not in known):
                return False
        elif rivals == 0 or (rivals == 1 and flags & netlink.NLM_F_REPLACE):
            others.append(new)
        else:
            return new in known
        if others:
            self._candidates[prefix] = _ranked(others)
        else:
            del self._candidates[prefix]
        return True

    def _resync_soon(self) -> None:
        if self._pending is None:
            delay = max(SETTLE, self._rested_at - time.monotonic())
            self._pending = asyncio.get_running_loop().call_later(delay, self._resync)

    def _resync(self) -> None:
        began = time.monotonic()
        self._pending = None
        self._monitor.discard()
        self._decoder.reset_next_hops(netlink.dump(RTM_GETNEXTHOP, NHMSG.size))
        table: dict[Prefix, Candidates] = {}
        for _, _, body in netlink.dump(RTM_GETROUTE, RTMSG.size):
            if (decoded := self._decoder.decode(body)) is not None and not decoded[1].own:
                prefix, new = decoded
                known = table.get(prefix)
                table[prefix] = new.alone if known is None else _ranked([*known, new])
        gone = [prefix for prefix in self._best if prefix not in table]
        self._candidates = table
        self._rested_at = began + (time.monotonic() - began) / RESYNC_SHARE
        self._publish([*gone, *table])

    def _publish(self, prefixes: list[Prefix]) -> None:
        changes: dict[Prefix, Route | None] = {}
        for prefix in prefixes:
            route = None
            for candidate in self._candidates.get(prefix, ()):
                if (route := candidate.route) is not None:
                    break
            old = self._best.get(prefix)
            if route is None:
                if old is not None:
                    del self._best[prefix]
                    changes[prefix] = None
            elif route is not old and route != old:
                changes[prefix] = self._best[prefix] = route
        if changes:
            self.changed.emit(changes)


def _ranked(candidates: list[Candidate]) -> Candidates:
    if len(candidates) == 1:
        return candidates[0].alone
    return tuple(sorted(candidates, key=lambda candidate: candidate.metric))
