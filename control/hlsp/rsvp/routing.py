"""Chooses an LSP's next link: by its explicit route, the TE database, or the IP routes.

In an explicit route (RFC 3209, 4.3.4), one of this router's own LSP links is the link to leave by,
unless it is the one that the Path came in by.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import IPv4Address
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hlsp.mpls.entries import Neighbor
from hlsp.net import Address, Prefix
from hlsp.rsvp.crossing import Way, across, along
from hlsp.rsvp.failure import Failure, RefusalError
from hlsp.rsvp.links import Links, LspLink
from hlsp.rsvp.node import Node
from hlsp.rsvp.planning import Plan, Planner, address_of
from hlsp.rsvp.request import Request, Route
from hlsp.rsvp.wire import Actions, IfIndex, Ipv4Hop, Ipv6Hop, Problem, Subobject, UnnumberedHop
from hlsp.te.compute import NoPathError
from hlsp.te.database import LinkKey

if TYPE_CHECKING:
    from hlsp.rsvp.lsp import Lsp

FIRST_REST, LONGEST_REST = 1.0, 12.0

Choices = Iterator[Callable[[], Way]]


class Routing:
    def __init__(self, node: Node, links: Links) -> None:
        self.planner = Planner(node)
        self._node = node
        self._links = links
        self._routed: dict[Lsp, None] = {}  # those that follow the IP routes

    def way(self, lsp: Lsp, request: Request) -> Way:
        self._routed.pop(lsp, None)
        ahead = self._ahead(lsp, request.route or ())
        if ahead and not (_is_loose(ahead[0]) and self._own_link(ahead[0]) is None):
            lsp.plan = lsp.target = None
            return self._strict(lsp, request, ahead, ahead)
        return self._loose(lsp, request, ahead)

    def names_us(self, hop: Subobject) -> bool:
        if isinstance(hop, Ipv4Hop | Ipv6Hop) and hop.prefix_length < hop.address.max_prefixlen:
            group = Prefix.of(hop.address, hop.prefix_length)
            return any(own in group for own in self._node.addresses)
        return address_of(hop) in self._node.addresses or self._own_link(hop) is not None

    def detour(self, lsp: Lsp, request: Request, failure: Failure) -> None:
        """Plan a way round the link that has failed. With none, stay and wait for that link."""
        plan, now = lsp.plan, self._node.clock.now
        if plan is None or lsp.target is None or now < plan.rests_until:
            return
        if (culprit := plan.culprit(failure)) is None:
            return
        try:
            other = self.plan(lsp, request, lsp.target, plan.excluded | {culprit})
            lsp.plan = replace(other, rest=plan.rest)
        except NoPathError:
            rest = min(max(2 * plan.rest, FIRST_REST), LONGEST_REST)
            lsp.plan = replace(plan, excluded=frozenset(), rest=rest, rests_until=now + rest)

    def plan(
        self,
        lsp: Lsp,
        request: Request,
        target: Address,
        excluded: frozenset[LinkKey] = frozenset(),
    ) -> Plan:
        share = request.share(lsp.key)
        shared = (
            (other.plan, other.request.bandwidth)
            for other in lsp.lsr.sessions.get(lsp.key.session, ())
            if other.up and other.plan and other.request.share(other.key) == share
        )
        plan = self.planner.plan(target, request, lsp.upstream.wishes, shared, excluded)
        if request.route is None:  # hop by hop: the rest is for the other routers to choose
            return replace(plan, links=plan.links[:1], route=plan.route[:1])
        return plan

    def routes_changed(self) -> None:
        for lsp in self._routed:
            self._node.agenda.wait(lsp)
        self._routed.clear()
        self._node.agenda.wake()

    def forget(self, lsp: Lsp) -> None:
        self._routed.pop(lsp, None)

    def _ahead(self, lsp: Lsp, route: Route) -> Route:
        for position, hop in enumerate(route):
            link = self._own_link(hop)
            if link is not None and link is not lsp.upstream.link:
                return route[position:]
            if link is None and isinstance(hop, UnnumberedHop) and self.names_us(hop):
                detail = f"{hop.router_id} has no link {hop.interface_id}"
                missing = (IfIndex(hop.router_id, hop.interface_id),)
                raise RefusalError(Problem.UNKNOWN_INTERFACE_INDEX, detail, links=missing)
            if not self.names_us(hop):
                return route[position:]
        return ()

    def _own_link(self, hop: Subobject) -> LspLink | None:
        if not self._links.by_id:
            return None
        if isinstance(hop, UnnumberedHop):
            ours = hop.router_id == self._node.router_id
            return self._links.by_id.get(hop.interface_id) if ours else None
        return self._links.by_id.get(address_of(hop) or 0)

    def _strict(self, lsp: Lsp, request: Request, route: Route, onward: Route | None) -> Way:
        hop = route[0]
        if (link := self._own_link(hop)) is not None:
            return across(lsp, request, link, onward and onward[1:])
        address = address_of(hop)
        if address is None:
            raise RefusalError(Problem.BAD_EXPLICIT_ROUTE, "a hop is neither an address nor a link")
        if type(hop) is Ipv4Hop and (wire := self._links.wire_to(hop.address)):
            return along(lsp, request, wire, hop.address, onward)
        detail = (
            f"{address} is not a neighbour of {self._node.router_id} on an RSVP interface or link"
        )
        choices = self._to_neighbor(lsp, request, hop, address, onward)
        return _first(choices, RefusalError(Problem.BAD_STRICT_NODE, detail))

    def _to_neighbor(
        self, lsp: Lsp, request: Request, hop: Subobject, address: Address, onward: Route | None
    ) -> Choices:
        """The ways to a router that is named by its ID, or by its end of an LSP link."""
        ted = self._node.teds.default
        far_end = hop.interface_id if isinstance(hop, UnnumberedHop) else address
        router = ted.router_at(address) or address
        for link in self._links.by_id.values():
            at_router = link.shape.far == address or not isinstance(far_end, int)
            if link.terms.remote_id == far_end and at_router and link.shape.sends:
                yield partial(across, lsp, request, link, onward)
                return
        for wire in self._links.wires.values():
            for own in wire.addresses:
                known = ted.links.get(LinkKey(self._node.router_id, own.ip))
                if (
                    known
                    and known.remote_router == router
                    and isinstance(known.remote_id, IPv4Address)
                ):
                    yield partial(along, lsp, request, wire, known.remote_id, onward)
        if isinstance(router, IPv4Address):
            own_risks = lsp.upstream.wishes.own_risks
            for link in self._links.to(router):
                risks = [each.traits.risks for each in link.working if each.traits]
                if link.shape.sends and risks and all(map(own_risks.isdisjoint, risks)):
                    yield partial(across, lsp, request, link, onward)
        yield from self._by_ip(lsp, request, address, onward)

    def _loose(self, lsp: Lsp, request: Request, ahead: Route) -> Way:
        target = (address_of(ahead[0]) if ahead else None) or lsp.key.session.endpoint
        lsp.target = target
        unplanned = f"{self._node.router_id} has no route to {target}"
        if lsp.plan is not None or not lsp.up:  # one that is up by the IP routes stays so
            try:
                return self._planned(lsp, request, target, ahead)
            except NoPathError as error:
                lsp.plan = None
                if self._must_plan(lsp, target):
                    problem = Problem.PREEMPTED if lsp.preempted else Problem.NO_ROUTE
                    detail = f"preempted, and {error}" if lsp.preempted else str(error)
                    raise RefusalError(problem, detail) from None
                unplanned += f" by an RSVP interface, and {error}"
        problem = Problem.BAD_LOOSE_NODE if ahead else Problem.NO_ROUTE
        choices = self._by_ip(lsp, request, target, ahead or None)
        return _first(choices, RefusalError(problem, unplanned))

    def _planned(self, lsp: Lsp, request: Request, target: Address, ahead: Route) -> Way:
        plan, refusal = lsp.plan, None
        ted = self.planner.ted(lsp.upstream.wishes)
        excluded = plan.excluded if plan else frozenset()
        if plan and (
            plan.target not in (None, target) or (lsp.failure and plan.shape != ted.shape)
        ):
            plan = plan if lsp.up or lsp.recovering else None
        while True:
            if plan is None:
                try:
                    plan = self.plan(lsp, request, target, excluded)
                except NoPathError:
                    if refusal is None and excluded:
                        excluded = frozenset()
                        continue
                    if refusal is None or refusal.problem is Problem.BANDWIDTH_UNAVAILABLE:
                        raise
                    raise refusal from None
            # The loose hop is kept if it may say more than which router to reach.
            reached = ahead[:1] == (replace(Ipv4Hop(plan.links[-1].remote_router), loose=True),)
            rest = ahead[1:] if reached or not ahead else (_strictly(ahead[0]), *ahead[1:])
            onward = None if request.route is None else plan.route + rest
            try:
                way = self._strict(lsp, request, plan.route, onward)
            except RefusalError as error:
                if plan is lsp.plan and (lsp.pinned or (lsp.recovering and not error.certain)):
                    raise
                refusal, excluded, plan = refusal or error, excluded | {plan.links[0].key}, None
            else:
                self._node.unsaved |= plan is not lsp.plan
                lsp.plan = plan
                return way

    def _must_plan(self, lsp: Lsp, target: Address) -> bool:
        """The IP routes will do only where the TE database does not describe the network."""
        wishes, ted = lsp.upstream.wishes, self._node.teds.default
        limits = wishes.constraints
        if wishes.igp is not None or limits.avoid or limits.avoid_links or limits.avoid_risks:
            return True
        ends = (own.ip for wire in self._links.wires.values() for own in wire.addresses)
        described = any(LinkKey(self._node.router_id, end) in ted.links for end in ends)
        return described and ted.router_at(target) is not None

    def _by_ip(self, lsp: Lsp, request: Request, target: Address, onward: Route | None) -> Choices:
        self._routed[lsp] = None
        current = lsp.downstream.way.link if lsp.downstream and lsp.downstream.way else None
        neighbors = sorted(self._node.next_hops(target), key=lambda each: each != current)
        if lsp.up and isinstance(current, Neighbor) and _is_adjacency(request):
            neighbors.insert(0, current)  # the routes may now lead across this very LSP
        for neighbor in neighbors:
            wire = self._links.wires.get(neighbor.interface)
            if wire is not None and isinstance(neighbor.address, IPv4Address):
                route = _entered_at(neighbor.address, onward)
                yield partial(along, lsp, request, wire, neighbor.address, route)
            for link in self._links.by_id.values():
                if link.port == neighbor.interface and link.terms.te_link:
                    yield partial(across, lsp, request, link, onward)


def _first(choices: Choices, otherwise: RefusalError) -> Way:
    refusals = []
    for choice in choices:
        try:
            return choice()
        except RefusalError as refusal:
            refusals.append(refusal)
    raise refusals[0] if refusals else otherwise


def _entered_at(neighbor: IPv4Address, route: Route | None) -> Route | None:
    """On the way to a loose hop, each router must find itself first (RFC 3209, 4.3.4.1, 6)."""
    if route and _is_loose(route[0]) and address_of(route[0]) != neighbor:
        return (Ipv4Hop(neighbor), *route)
    return route


def _is_adjacency(request: Request) -> bool:
    return any(link.actions and Actions.ROUTING_ADJACENCY in link.actions for link in request.links)


def _is_loose(hop: Subobject) -> bool:
    return isinstance(hop, Ipv4Hop | Ipv6Hop | UnnumberedHop) and hop.loose


def _strictly(hop: Subobject) -> Subobject:
    return replace(hop, loose=False)
