"""This router's links: its RSVP interfaces, and those that LSPs form, at either end.

An LSP link has one carrier or, as a bundle, several (RFC 4201). It is what the TE database lists
and what a path names, and it may have a Linux interface, its port.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from ipaddress import IPv4Address, ip_interface
from operator import and_, or_
from typing import TypeVar

from hlsp.clock import Timer
from hlsp.config.interface import InterfaceConfig
from hlsp.config.lsp import Plane
from hlsp.mpls.entries import Port
from hlsp.mpls.lfib import LfibError
from hlsp.net import Address, Interface
from hlsp.rsvp.channels import Carrier, Membership, Shape, Wire
from hlsp.rsvp.node import Node
from hlsp.rsvp.traits import Traits
from hlsp.te.database import (
    UNLIMITED,
    UNUSABLE,
    Identifier,
    LinkKey,
    Ted,
    TeLink,
    at_every_priority,
)

log = logging.getLogger(__name__)

LINGER = 10.0  # an egress keeps a port this long without its LSP, which may only be rerouting

K = TypeVar("K")
V = TypeVar("V")


class LspLink:
    def __init__(
        self, node: Node, forget: Callable[[LspLink], None], first: Carrier, terms: Membership
    ) -> None:
        self.key = LinkKey(node.router_id, terms.local_id)
        self.members: dict[Carrier, Membership] = {}
        self.shape, self.terms = first.shape, terms  # of its latest member that is up, or was
        self.port: str | None = None  # as written to the LFIB
        self._node = node
        self._forget = forget
        self._ted: Ted | None = None
        self._linger = Timer(node.clock, self._end)

    def __str__(self) -> str:
        return str(self.key)

    @property
    def working(self) -> list[Carrier]:
        return [carrier for carrier in self.members if carrier.traits is not None]

    def elect(self) -> None:
        if carriers := self.working or list(self.members):
            self.shape, self.terms = carriers[-1].shape, self.members[carriers[-1]]
            self._linger.stop()
        self._node.agenda.add(self)

    def settle(self) -> None:
        working = self.working
        self._publish(working)
        if self.members or (self.port and not self.shape.starts_here):
            self._write_port(working)
            if not self.members:
                self._linger.hasten(LINGER)
        else:
            self._end()

    def te_link(self) -> TeLink | None:
        working, terms = self.working, self.terms
        traits = [carrier.traits for carrier in working if carrier.traits is not None]
        if not traits:
            return None
        pools = [carrier.pool for carrier in working]
        by_priority = list(zip(*(pool.unreserved() for pool in pools), strict=True))
        unreserved = tuple(min(sum(rates), UNLIMITED) for rates in by_priority)
        metric = max(each.metric for each in traits) if terms.metric is None else terms.metric
        if not self.shape.sends:
            metric, unreserved = UNUSABLE, at_every_priority(0)
        elif self.shape.stitching and all(pool.reserved for pool in pools):
            metric = UNUSABLE
        inherited = reduce(and_, (each.colors for each in traits))
        return TeLink(
            self.key.router,
            self.shape.far,
            terms.local_id,
            terms.remote_id,
            metric,
            min(sum(pool.capacity for pool in pools), UNLIMITED),
            unreserved,
            None if terms.component is None else tuple(map(max, by_priority)),
            inherited if terms.colors is None else terms.colors,
            self.shape.owner,
            max(1, *(each.depth for each in traits)),
            reduce(or_, (each.risks for each in traits)),
            min(each.mtu for each in traits),
        )

    def _publish(self, working: list[Carrier]) -> None:
        terms = self.terms
        listed = working and terms.te_link and (terms.advertise or self.shape.sends)
        ted = self._node.teds.get(terms.igp) if listed else None
        if self._ted is not None and self._ted is not ted:
            self._ted.remove(self.key)
        self._ted = ted
        if ted is not None and (link := self.te_link()) is not None:
            ted.put(link, announce=terms.advertise)

    def _write_port(self, working: list[Carrier]) -> None:
        """A port appears once both addresses are known, and from then on only loses carrier."""
        lfib, name = self._node.lfib, self.terms.port
        if self.port not in (None, name):
            self._remove_port()
        if name is None:
            return
        carrier = next((each for each in working if each.shape.sends), None)
        if carrier is not None and carrier.traits is not None:
            near, far = self.terms.local_id, self.terms.remote_id
            if isinstance(near, int) or isinstance(far, int):
                near, far = self.key.router, self.shape.far
            port = Port(carrier.tunnel, (ip_interface(near),), carrier.traits.mtu, far)
        elif self.port is not None:
            old = lfib.ports[name]
            port = Port(None, old.addresses, old.mtu, old.peer)
        else:
            return
        try:
            lfib.set_port(name, port)
        except LfibError as error:
            log.warning("link %s has no interface: %s", self, error)
            self._node.agenda.wait(self)
        else:
            self._set_port(name)

    def _remove_port(self) -> None:
        if self.port is not None:
            self._node.lfib.set_port(self.port, None)
            self._set_port(None)

    def _set_port(self, name: str | None) -> None:
        if name != self.port:
            self.port = name
            for carrier in self.members:
                carrier.alert()

    def _end(self) -> None:
        self._remove_port()
        self._linger.stop()
        self._forget(self)


class Links:
    def __init__(self, node: Node, control_appeared: Callable[[IPv4Address], None]) -> None:
        self.wires: dict[str, Wire] = {}
        self.by_id: dict[Identifier, LspLink] = {}
        self.components: dict[Identifier, Carrier] = {}
        self._node = node
        self._control_appeared = control_appeared
        self._carriers: dict[IPv4Address, dict[Carrier, None]] = {}  # by the far router
        self._controls: dict[IPv4Address, dict[Carrier, None]] = {}  # those up, for signalling
        self._by_remote: dict[tuple[IPv4Address, Identifier], dict[Carrier, LspLink]] = {}

    def set_interfaces(
        self, configs: Iterable[InterfaceConfig], interfaces: Mapping[str, Interface]
    ) -> None:
        enabled = {config.name: config for config in configs if config.rsvp}
        for name in [name for name in self.wires if name not in enabled]:
            self.wires.pop(name).update(None, None)
        for name, config in enabled.items():
            if name not in self.wires:
                self.wires[name] = Wire(self._node, name)
            self.wires[name].update(config, interfaces.get(name))

    @property
    def lingering(self) -> Iterator[LspLink]:
        """The links whose ports wait for their LSPs to return."""
        ports = self._node.lfib.ports
        return (link for link in self.by_id.values() if not link.members) if ports else iter(())

    def wire_to(self, neighbor: Address) -> Wire | None:
        wires = [wire for wire in self.wires.values() if wire.facing(neighbor)]
        return max(wires, key=lambda wire: wire.traits is not None, default=None)

    def knows(self, router: IPv4Address) -> bool:
        return router in self._carriers

    def to(self, router: IPv4Address) -> list[LspLink]:
        found = (link for carrier in self._carriers.get(router, ()) for link in self.of(carrier))
        return list(dict.fromkeys(found))

    def of(self, carrier: Carrier) -> Iterator[LspLink]:
        return (self.by_id[membership.local_id] for membership in carrier.shape.memberships)

    def named_by(self, router: IPv4Address, identifier: Identifier) -> Mapping[Carrier, LspLink]:
        """The carriers that the far router knows by this link or component identifier."""
        return self._by_remote.get((router, identifier), {})

    def control_to(
        self, router: IPv4Address, owner: str | None, *, anyone: bool = False
    ) -> Carrier | None:
        """The parallel control-plane LSP: the owner's own if it has one, or else a shared one."""

        def rank(carrier: Carrier) -> tuple[bool, bool, int]:
            shape, traits = carrier.shape, carrier.traits
            return shape.owner != owner, shape.plane is Plane.BOTH, traits.depth if traits else 0

        usable = (
            carrier
            for carrier in self._controls.get(router, ())
            if carrier.shape.sends and (anyone or carrier.shape.owner in (None, owner))
        )
        return min(usable, key=rank, default=None)

    def has_control_from(self, router: IPv4Address, owner: str | None) -> bool:
        return any(
            carrier.shape.receives and carrier.shape.owner in (None, owner)
            for carrier in self._controls.get(router, ())
        )

    def describe(
        self, carrier: Carrier, shape: Shape, traits: Traits | None, bandwidth: int
    ) -> None:
        """Add a carrier, or say what it is now."""
        was_up, is_new = carrier.traits is not None, not carrier.links
        if not is_new and shape == carrier.shape and was_up == (traits is not None):
            carrier.update(shape, traits, bandwidth)
            return
        left = [] if is_new else self._unlist(carrier)
        old = carrier.shape
        carrier.update(shape, traits, bandwidth)
        self._list(carrier)
        for link in (*left, *self.of(carrier)):
            link.elect()
        if was_up and old.carries_control:
            self._control_lost(old.far)
        if traits is not None and shape.sends and shape.carries_control:
            self._control_appeared(shape.far)

    def remove(self, carrier: Carrier) -> None:
        left = self._unlist(carrier)
        carrier.update(carrier.shape, None, 0)
        for link in left:
            link.elect()
        if carrier.shape.carries_control:
            self._control_lost(carrier.shape.far)

    def _list(self, carrier: Carrier) -> None:
        shape = carrier.shape
        self._carriers.setdefault(shape.far, {})[carrier] = None
        if shape.carries_control and carrier.traits is not None:
            self._controls.setdefault(shape.far, {})[carrier] = None
        for membership in shape.memberships:
            link = self.by_id.get(membership.local_id)
            if link is None:
                link = LspLink(self._node, self._forget, carrier, membership)
                self.by_id[membership.local_id] = link
            link.members[carrier] = membership
            carrier.links.append(link)
            if membership.component is not None:
                self.components[membership.component] = carrier
            for name in filter(None, (membership.remote_id, membership.remote_component)):
                self._by_remote.setdefault((shape.far, name), {})[carrier] = link
        self._node.unsaved = True

    def _unlist(self, carrier: Carrier) -> list[LspLink]:
        shape, links = carrier.shape, list(self.of(carrier))
        _discard(self._carriers, shape.far, carrier)
        _discard(self._controls, shape.far, carrier)
        for link in links:
            membership = link.members.pop(carrier)
            if self.components.get(membership.component or 0) is carrier:
                del self.components[membership.component or 0]
            for name in filter(None, (membership.remote_id, membership.remote_component)):
                _discard(self._by_remote, (shape.far, name), carrier)
        carrier.links.clear()
        self._node.unsaved = True
        return links

    def _control_lost(self, router: IPv4Address) -> None:
        for carrier in self._carriers.get(router, ()):
            self._node.agenda.extend(user.lsp for user in carrier.users)

    def _forget(self, link: LspLink) -> None:
        if self.by_id.get(link.key.local_id) is link:
            del self.by_id[link.key.local_id]


def _discard(index: dict[K, dict[Carrier, V]], key: K, carrier: Carrier) -> None:
    if key in index:
        index[key].pop(carrier, None)
        if not index[key]:
            del index[key]
