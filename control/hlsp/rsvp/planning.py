"""A computed path to an LSP's next loose hop, and others when that one fails (crankback)."""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import IPv4Address

from msgspec import Struct
from msgspec.structs import replace

from hlsp.net import Address
from hlsp.rsvp.failure import Failure, if_id
from hlsp.rsvp.node import Node
from hlsp.rsvp.request import Request, Route
from hlsp.rsvp.wire import Ipv4Hop, Ipv6Hop, Subobject, UnnumberedHop
from hlsp.te.compute import Constraints, NoPathError, PathFinder
from hlsp.te.database import Identifier, LinkKey, Ted, TeLink


class Wishes(Struct, frozen=True):
    """The constraints that only an ingress knows, as no object carries them."""

    constraints: Constraints = Constraints()
    igp: int | None = None
    own_risks: frozenset[int] = frozenset()  # a link that has one of them is nested in this LSP


NO_WISHES = Wishes()


class Plan(Struct, frozen=True):
    links: tuple[TeLink, ...]
    route: Route
    target: Address | None = None  # unknown after a restart
    shape: int = -1  # of the TE database that it was computed from
    excluded: frozenset[LinkKey] = frozenset()  # links that have refused it
    rest: float = 0.0  # how long it last waited, once every path had been tried
    rests_until: float = 0.0

    @classmethod
    def over(cls, links: Iterable[TeLink], **rest: object) -> Plan:
        links = tuple(links)
        return replace(cls(links, tuple(map(_subobject, links))), **rest)

    @property
    def metric(self) -> int:
        return sum(link.metric for link in self.links)

    def culprit(self, failure: Failure) -> LinkKey | None:
        """The link of this plan that an error is about, if any."""
        named, node = failure.links[:1], failure.error.node
        for link in self.links:
            if named == (if_id(link.key),) or (not named and node == link.local_id):
                return link.key
        for link in self.links[:-1]:
            if node in (link.remote_id, link.remote_router):
                return link.key
        return None


def hop_of(router: IPv4Address, identifier: Identifier) -> Subobject:
    if isinstance(identifier, int):
        return UnnumberedHop(router, identifier)
    return Ipv4Hop(identifier) if isinstance(identifier, IPv4Address) else Ipv6Hop(identifier)


def address_of(hop: Subobject) -> Address | None:
    if isinstance(hop, UnnumberedHop):
        return hop.router_id
    return hop.address if isinstance(hop, Ipv4Hop | Ipv6Hop) else None


def _subobject(link: TeLink) -> Subobject:
    """A physical link goes by the neighbour's address, and an LSP link by its near end."""
    if link.depth or isinstance(link.local_id, int):
        return hop_of(link.router, link.local_id)
    far = link.remote_id
    return hop_of(link.remote_router, link.remote_router if isinstance(far, int) else far)


class Planner:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._finders: dict[int, tuple[Ted, PathFinder]] = {}

    def ted(self, wishes: Wishes) -> Ted:
        ted = self._node.teds.get(wishes.igp)
        if ted is None:
            raise NoPathError(f"there is no IGP instance {wishes.igp}")
        return ted

    def plan(
        self,
        target: Address,
        request: Request,
        wishes: Wishes,
        shared: Iterable[tuple[Plan, int]] = (),
        excluded: frozenset[LinkKey] = frozenset(),
    ) -> Plan:
        """`shared` has the plans and bandwidths of the instances that it may share with."""
        ted = self.ted(wishes)
        own = wishes.own_risks
        above = {key for key, link in ted.links.items() if own & link.risks} if own else set()
        crossed = (ted.router_at(each) for hop in request.record or () if (each := address_of(hop)))
        held = next(iter(shared), None)
        constraints = replace(
            wishes.constraints,
            bandwidth=request.bandwidth,
            priority=request.setup_priority,
            include_any=request.affinities.include_any,
            include_all=request.affinities.include_all,
            exclude=request.affinities.exclude_any,
            owner=request.title.owner,
            avoid=wishes.constraints.avoid | set(filter(None, crossed)),
            avoid_links=wishes.constraints.avoid_links | excluded | above,
            held=held[1] if held else 0,
            held_on=frozenset(link.key for link in held[0].links) if held else frozenset(),
        )
        links = self._finder(ted).find(self._node.router_id, target, constraints)
        if not links:
            raise NoPathError(f"the TE database takes {target} for this router's own address")
        return Plan.over(links, target=target, shape=ted.shape, excluded=excluded)

    def _finder(self, ted: Ted) -> PathFinder:
        known = self._finders.get(ted.instance)
        if known is None or known[0] is not ted:
            known = self._finders[ted.instance] = ted, PathFinder(ted)
        return known[1]
