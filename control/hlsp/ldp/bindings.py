"""Decides what each FEC does, and keeps the LFIB and the local labels to that.

No event says what to do. It only marks the FECs that it may affect, and each is then worked out
afresh from the routes, the peers' labels and the configuration.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable
from enum import Enum, auto
from itertools import chain

from hlsp.clock import Timer
from hlsp.config.ldp import Control, NullLabel
from hlsp.ldp.local_labels import LocalLabels
from hlsp.ldp.matching import Matcher, is_routable
from hlsp.ldp.next_hops import LspLink, NextHops, Via, Ways
from hlsp.ldp.node import Node
from hlsp.ldp.remote import Remote
from hlsp.ldp.wire.tlv import Tlv
from hlsp.ldp.worklist import Worklist
from hlsp.mpls.allocator import LabelError
from hlsp.mpls.entries import Entry, Nhlfe, Owner
from hlsp.mpls.lfib import LfibError
from hlsp.mpls.stack import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from hlsp.net import Address, Prefix
from hlsp.routing import Route, RouteChanges, RouteKind

log = logging.getLogger(__name__)

RETRY_INTERVAL = 5.0  # for FECs that found no label or no room

_CONNECTED = RouteKind.CONNECTED
_EXPLICIT_NULLS = {4: IPV4_EXPLICIT_NULL, 6: IPV6_EXPLICIT_NULL}


class Role(Enum):
    """What this router is for a FEC that it has no downstream label for."""

    EGRESS = auto()  # the prefix is its own, or attached to it
    PROXY_EGRESS = auto()  # the route leaves the label switching network here
    BROKEN = auto()  # in independent control, the LSP ends here for want of a label
    WAITING = auto()  # for the next hop's label
    NONE = auto()


class Bindings:
    def __init__(self, node: Node) -> None:
        self.dirty = Worklist()
        self.matcher = Matcher()
        self.next_hops = NextHops()
        self.local = LocalLabels(node)
        self.errors: dict[Prefix, str] = {}
        self.forwarded: dict[Prefix, tuple[Tlv, ...]] = {}  # unknown TLVs to pass upstream
        self._node = node
        self._lfib = node.lfib
        self._routes = node.routes
        self._shortcuts: dict[Prefix, tuple[LspLink, ...]] = {}  # they stand before `routes`
        self._subnet_addresses: frozenset[Prefix] = frozenset()
        self._pushed: dict[Prefix, Owner] = {}  # the prefixes that are bound in the LFIB
        self._logged: set[str] = set()
        self._retry = Timer(node.clock, self._try_again)
        self._retry.start(RETRY_INTERVAL)

    def fecs(self) -> set[Prefix]:
        """Every FEC that has a label on either side, or ought to."""
        return set(chain(self.local.bound, self.errors, self._learned()))

    def review(self, fecs: Iterable[Prefix]) -> None:
        self.dirty.extend(fecs)

    def review_all(self) -> None:
        routed = chain(self._routes, self._shortcuts) if self._node.transports else ()
        self.review(chain(routed, self.local.bound, self._pushed, self.errors, self._learned()))

    def reconfigured(self) -> None:
        routed = chain(self._routes, self._shortcuts)
        self.matcher.configure(self._node.config.longest_match, routed, self._learned())
        self.review_all()

    def routes_changed(self, changes: RouteChanges) -> None:
        set_route, shortcuts = self.matcher.set_route, self._shortcuts
        for prefix, route in changes.items():
            if beneath := set_route(prefix, present=route is not None or prefix in shortcuts):
                self.review(beneath)
        if self._node.transports:
            self.review(changes)

    def set_links(self, enabled: frozenset[str], links: list[LspLink]) -> None:
        """The interfaces on which LDP is enabled, and the LSP links whose far ends run it."""
        shortcuts: dict[Prefix, tuple[LspLink, ...]] = {}
        for link in links:
            for prefix in link.prefixes:
                shortcuts[prefix] = (*shortcuts.get(prefix, ()), link)
        changed = {prefix for prefix, _ in shortcuts.items() ^ self._shortcuts.items()}
        self._shortcuts = shortcuts
        self.routes_changed({prefix: self._routes.get(prefix) for prefix in changed})
        if self.next_hops.configure(enabled, links):
            self.review_all()

    def set_subnet_addresses(self, addresses: frozenset[Prefix]) -> None:
        """This router's addresses for which the FEC of their subnet is enough."""
        self.review(addresses ^ self._subnet_addresses)
        self._subnet_addresses = addresses

    def peer_moved(self, remote: Remote, addresses: set[Address]) -> None:
        """The peer has gained or lost these addresses, or an interface on which they may be."""
        if self.next_hops.leads_to(addresses):
            self.next_hops.forget()
            for each in self.next_hops.remotes.values():
                if each is remote or not each.addresses.isdisjoint(addresses):
                    self.review(each.labels)

    def route(self, fec: Prefix) -> tuple[Prefix, Ways] | None:
        """The route that the FEC matches: its own, or by RFC 5283 the longest that contains it."""
        prefix: Prefix | None = fec
        via: Via | None = self._routes.get(fec)
        if via is None and not (self._shortcuts and fec in self._shortcuts):
            prefix = self.matcher.aggregate(fec)
            via = None if prefix is None else self._routes.get(prefix)
        if prefix is None:
            return None
        if self._shortcuts:
            via = self._shortcuts.get(prefix, via)
        if via is None:
            return None
        ways = self.next_hops.of(via)
        if ways.kind is _CONNECTED and isinstance(via, Route):
            ways = self.next_hops.on_link(prefix, via)
        return prefix, ways

    def role(self, fec: Prefix, match: tuple[Prefix, Ways] | None) -> Role:
        """What is left to do with a FEC for which no next hop has given a label."""
        if match is None or fec.version not in self._node.transports or not is_routable(fec):
            return Role.NONE
        prefix, ways = match
        config = self._node.config
        originated = prefix == fec and fec.length > 0 and config.originate.permits(fec)
        if ways.kind is RouteKind.GATEWAY:
            if originated and ways.outside:
                return Role.PROXY_EGRESS
            if originated and config.control is Control.INDEPENDENT:
                return Role.BROKEN
            return Role.NONE if ways.outside else Role.WAITING
        if ways.kind is RouteKind.BLACKHOLE or fec in self._subnet_addresses:
            return Role.NONE
        return Role.EGRESS if originated else Role.NONE

    def awaits_label(self, fec: Prefix) -> bool:
        """Whether the FEC will be advertised once its next hop gives a label."""
        permitted = self._node.config.advertise.permits(fec)
        return permitted and self.role(fec, self.route(fec)) is Role.WAITING

    @staticmethod
    def nhlfes(fec: Prefix, ways: Ways) -> tuple[Nhlfe, ...]:
        found: tuple[Nhlfe, ...] = ()
        for link, remote in ways.peers:
            label = remote.labels.get(fec)
            if label is not None and (not remote.filters or remote.accepts(fec)):
                found += (Nhlfe(() if label == IMPLICIT_NULL else (label,), link),)
        return found

    def work(self, most: int) -> tuple[list[Prefix], list[Prefix]]:
        """Work out some dirty FECs. Returns them, and those whose advertisement has changed."""
        batch = self.dirty.take(most)
        self._node.counters["fecs_examined"] += len(batch)
        changed = list(filter(self._update, batch))
        if self.forwarded or any(each.forwarded for each in self.next_hops.remotes.values()):
            changed += filter(self._update_forwarded, batch)
        return batch, changed

    def _update(self, fec: Prefix) -> bool:
        match = self.route(fec)
        nhlfes = () if match is None else self.nhlfes(fec, match[1])
        entry = Entry(nhlfes, match[1].owner, fec) if match and nhlfes else None
        if self.errors:
            self.errors.pop(fec, None)
        try:
            self._push(fec, entry)
        except LfibError as error:
            self._push(fec, None)
            self._fail(fec, error)
        try:
            if not self._node.config.advertise.permits(fec):
                return self.local.replace(fec, None)
            if entry is not None:
                return self.local.install(fec, entry)
            return self._end_here(fec, self.role(fec, match))
        except (LfibError, LabelError) as error:
            self._fail(fec, error)
            return self.local.replace(fec, None)

    def _push(self, fec: Prefix, entry: Entry | None) -> None:
        """Where there is no label to push, the IP route does as well."""
        old = self._pushed.get(fec)
        if entry is not None and (entry.nhlfes[0].labels or any(n.labels for n in entry.nhlfes)):
            self._lfib.bind(fec, entry)
            if old is entry.owner:
                return
            self._pushed[fec] = entry.owner
        elif old is not None:
            del self._pushed[fec]
        if old is not None:
            self._lfib.unbind(fec, old)

    def _end_here(self, fec: Prefix, role: Role) -> bool:
        if role is Role.EGRESS:
            explicit = self._node.config.egress_label is NullLabel.EXPLICIT
            return self.local.replace(
                fec, _EXPLICIT_NULLS[fec.version] if explicit else IMPLICIT_NULL
            )
        if role in (Role.WAITING, Role.NONE) or self.local.is_still_switched(fec):
            return self.local.replace(fec, None)
        # A null label would have the hop before uncover a label that this router did not assign.
        return self.local.install(fec, Entry((), Owner.LDP, fec, bottom_only=True))

    def _update_forwarded(self, fec: Prefix) -> bool:
        match = self.route(fec)
        offers = (remote.forwarded.get(fec) for _, remote in (match[1].peers if match else ()))
        old, new = self.forwarded.pop(fec, None), next(filter(None, offers), None)
        if new is not None:
            self.forwarded[fec] = new
        return new != old

    def _learned(self) -> Iterable[Prefix]:
        return chain.from_iterable(remote.labels for remote in self.next_hops.remotes.values())

    def _fail(self, fec: Prefix, error: Exception) -> None:
        cause = self.errors[fec] = sys.intern(str(error))
        if cause not in self._logged:
            self._logged.add(cause)
            self._node.counters["shortages"] += 1
            log.warning("FEC %s, and perhaps others, cannot be installed: %s", fec, cause)

    def _try_again(self) -> None:
        if self._logged and not self.errors:
            self._logged.clear()
            log.info("every FEC is installed: there is room again")
        self.review(self.errors)
        self.local.prune()
        self._retry.start(RETRY_INTERVAL)
