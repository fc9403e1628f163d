"""The links that other routers' LSPs form with this one, and the identifiers that it gives them."""

from __future__ import annotations

from collections.abc import Callable
from ipaddress import IPv4Address
from itertools import count
from typing import TYPE_CHECKING

from msgspec import Struct
from msgspec.structs import replace

from hlsp.config.lsp import PORT_PREFIX, is_interface_name
from hlsp.config.rsvp import Family, Feature, LinkPolicy, Use
from hlsp.mpls.entries import Nhlfe, Tunnel
from hlsp.mpls.lfib import LfibError
from hlsp.net import ADDRESS_BITS
from hlsp.rsvp import policy, saved
from hlsp.rsvp.channels import Carrier, Membership, Shape
from hlsp.rsvp.failure import RefusalError
from hlsp.rsvp.links import Links
from hlsp.rsvp.node import Node
from hlsp.rsvp.request import Request
from hlsp.rsvp.traits import Traits, own_risk
from hlsp.rsvp.wire import ComponentLink, Problem, Session
from hlsp.rsvp.wire import LspTunnelInterfaceId as LinkObject
from hlsp.te.database import Identifier, LinkKey

if TYPE_CHECKING:
    from hlsp.rsvp.lsp import Lsp


class End(Struct, frozen=True):
    """What one instance of an LSP would make of its carrier. The latest instance has its way."""

    carrier: Carrier
    shape: Shape
    traits: Traits
    bandwidth: int
    back: Nhlfe | None
    answers: tuple[LinkObject, ...]


class Tails:
    def __init__(self, node: Node, links: Links, recovery: saved.Recovery) -> None:
        self.policy = LinkPolicy()
        self.name_is_free: Callable[[str], bool] = lambda _: True  # of a Linux interface
        self._node = node
        self._links = links
        self._recovery = recovery
        self._ends: dict[tuple[Session, IPv4Address], dict[Lsp, End]] = {}
        self._cursors = {family: count() for family in Family}
        self._serial = count(1)
        self._promised = {saved.identifier_of(e.local_id) for e in recovery.saved.links.values()}

    def configure(self, new: LinkPolicy) -> None:
        if new != self.policy:
            self.policy = new
            self._node.agenda.extend(lsp for ends in self._ends.values() for lsp in ends)
            self._node.agenda.wake()

    def accept(
        self, lsp: Lsp, before: End | None, request: Request, path: Traits, back: Nhlfe | None
    ) -> End:
        node, ingress = self._node, lsp.key.sender.address
        policy.judge_path(request.links, ingress, self.policy, node.teds, two_way=request.two_way)
        own = {own_risk(LinkKey(ingress, policy.identifier_of(link))) for link in request.links}
        if own & path.risks:
            detail = f'circular nesting: its path crosses a link inside "{request.title.name}"'
            raise RefusalError(Problem.ROUTING_LOOP, detail, links=())
        ends = self._ends.get((lsp.key.session, ingress), {})
        carrier = next((end.carrier for end in ends.values()), None)
        known = [each for end in ends.values() for each in end.shape.memberships]
        memberships: list[Membership] = []
        for link in request.links:
            memberships.append(self._join(link, request, ingress, carrier, known, memberships))
        stitching = Use.STITCHING in policy.uses_of(request.links[0]) or request.wants_stitching
        if stitching and Use.STITCHING not in policy.uses_of(request.links[0]):
            self._check_stitching(ingress)
        title = request.title
        shape = Shape(
            title.name,
            ingress,
            tuple(memberships),
            False,
            request.two_way,
            title.owner,
            title.plane,
            stitching,
        )
        self._check_bundles(shape, carrier)
        if carrier is None:  # braces keep the name apart from any that is configured
            tunnel = Tunnel(f"{title.name} {{reverse {next(self._serial)}}}")
            carrier = Carrier(node, tunnel, shape)
        answers = tuple(map(self._answer, request.links, memberships))
        traits = path.as_link(stitching=stitching, own_risks=frozenset(own))
        end = End(carrier, shape, traits, request.bandwidth, back, answers)
        if end != before:
            ends = {**ends, lsp: end}
            self._apply(ends)
            self._ends[lsp.key.session, ingress] = ends
            carrier.watchers[lsp] = None
        return end

    def leave(self, lsp: Lsp) -> None:
        key = lsp.key.session, lsp.key.sender.address
        ends = self._ends[key]
        carrier = ends.pop(lsp).carrier
        del carrier.watchers[lsp]
        if ends:
            try:
                self._apply(ends)
            except RefusalError:
                self._links.describe(carrier, carrier.shape, None, 0)
        else:
            del self._ends[key]
            self._node.lfib.set_tunnel(carrier.tunnel, None)
            self._links.remove(carrier)

    def snapshot(self) -> dict[str, saved.SavedLink]:
        found = {}
        for link in self._links.by_id.values():
            for each in () if link.shape.starts_here else link.members.values():
                name = saved.link_name(link.shape.far, each.remote_id, each.igp)
                found[name] = saved.SavedLink(saved.name_of(each.local_id), each.port)
                if each.component is not None and each.remote_component is not None:
                    name = saved.link_name(link.shape.far, each.remote_component, each.igp)
                    found[name] = saved.SavedLink(saved.name_of(each.component))
        return found

    def _apply(self, ends: dict[Lsp, End]) -> None:
        end = next(reversed(ends.values()))
        back = end.back and replace(end.back, mtu=end.traits.mtu)
        try:
            self._node.lfib.set_tunnel(end.carrier.tunnel, back)
        except LfibError as error:
            raise RefusalError(Problem.ROUTING_LOOP, str(error)) from None
        self._links.describe(end.carrier, end.shape, end.traits, end.bandwidth)

    def _join(
        self,
        link: LinkObject,
        request: Request,
        ingress: IPv4Address,
        carrier: Carrier | None,
        known: list[Membership],
        chosen: list[Membership],
    ) -> Membership:
        """A link keeps its identifiers across instances, components and restarts."""
        uses, remote, igp = (
            policy.uses_of(link),
            policy.identifier_of(link),
            policy.instance_of(link),
        )
        taken = {name for each in chosen for name in (each.local_id, each.component)}
        known = [*known, *self._memberships(ingress, remote)]
        same = [m for m in known if m.remote_id == remote and m.local_id not in taken]
        earlier = next((m for m in same if m.igp == igp), same[0] if same else None)
        stored = self._recovery.saved.links.get(saved.link_name(ingress, remote, igp))
        local = earlier.local_id if earlier else self._take(remote, stored, taken)
        if local is None:
            raise self._lacking(Problem.ADDRESS_FAMILY_NOT_SUPPORTED, remote)
        theirs = ours = port = None
        if Use.BUNDLE in uses:
            theirs = link.components[0]
            if any(other is not carrier for other in self._links.named_by(ingress, theirs)):
                raise RefusalError(Problem.COMPONENT_NOT_VALID, f"component {theirs} is in use")
            ours = next((m.component for m in same if m.remote_component == theirs), None)
            kept = self._recovery.saved.links.get(saved.link_name(ingress, theirs, igp))
            ours = ours or self._take(theirs, kept, taken | {local})
            if ours is None:
                raise self._lacking(Problem.COMPONENT_FAMILY_NOT_SUPPORTED, theirs)
        if Use.ADJACENCY in uses:
            port = (earlier and earlier.port) or (stored and stored.port) or self._port(request)
        return Membership(
            local, remote, ours, theirs, Use.TE_LINK in uses, Use.ADVERTISE in uses, igp, port
        )

    def _memberships(self, ingress: IPv4Address, remote: Identifier) -> list[Membership]:
        links = list(self._links.named_by(ingress, remote).values())
        if not links:  # it may be lingering, with a port but no carrier
            links = [link for link in self._links.lingering if link.shape.far == ingress]
        return [link.terms for link in links if not link.shape.starts_here]

    def _check_bundles(self, shape: Shape, carrier: Carrier | None) -> None:
        """A bundle's components must be alike (RFC 4201, 2.1)."""

        def terms(shape: Shape, each: Membership) -> object:
            use = each.te_link, each.advertise, each.igp, each.port, each.component is None
            return shape.two_way, shape.owner, shape.plane, shape.stitching, use

        for membership in shape.memberships:
            link = self._links.by_id.get(membership.local_id)
            for other, theirs in link.members.items() if link else ():
                bundled = membership.component is not None or theirs.component is not None
                unlike = terms(shape, membership) != terms(other.shape, theirs)
                if bundled and unlike and other is not carrier:
                    detail = f'it is unlike "{other.shape.name}", which is in the same bundle'
                    raise RefusalError(Problem.COMPONENT_NOT_VALID, detail)

    def _check_stitching(self, ingress: IPv4Address) -> None:
        """An ingress that knows only RFC 5150 asks by LSP_ATTRIBUTES, and has its own error."""
        allowed = any(
            Use.STITCHING in rule.allow for rule in policy.rules_for(ingress, self.policy)
        )
        if not allowed or Feature.STITCHING in self.policy.unsupported:
            raise RefusalError(Problem.STITCHING_UNSUPPORTED)

    def _answer(self, link: LinkObject, membership: Membership) -> LinkObject:
        tlvs = [] if membership.component is None else [ComponentLink(membership.component)]
        return policy.link_object(self._node.router_id, membership.local_id, link.actions, *tlvs)

    def _take(
        self, like: Identifier, stored: saved.SavedLink | None, taken: set[Identifier | None]
    ) -> Identifier | None:
        """Pools go round, so that an identifier is not soon given to another link."""

        def is_free(name: Identifier) -> bool:
            return not (
                name in taken or name in self._links.by_id or name in self._links.components
            )

        family = policy.family_of(like)
        if stored is not None:
            name = saved.identifier_of(stored.local_id)
            if is_free(name) and policy.family_of(name) is family:
                return name
        size, nth = self._pool(family)
        promised = self._promised if self._recovery.active else ()
        for _ in range(size):
            name = nth(next(self._cursors[family]) % size)
            if (
                is_free(name)
                and name not in promised
                and name != like
                and name not in self._node.addresses
            ):
                return name
        return None

    def _pool(self, family: Family) -> tuple[int, Callable[[int], Identifier]]:
        first, last = self.policy.id_pool
        if family is Family.UNNUMBERED:
            return last - first + 1, first.__add__
        prefix = self.policy.ipv4_pool if family is Family.IPV4 else self.policy.ipv6_pool
        if prefix is None:
            return 0, int
        size = 1 << ADDRESS_BITS[prefix.version] - prefix.length
        margin = 1 if size > 2 else 0  # the first and last addresses are left out
        return size - 2 * margin, (prefix.address + margin).__add__

    def _lacking(self, problem: Problem, like: Identifier) -> RefusalError:
        family = policy.family_of(like)
        pool = "id_pool" if family is Family.UNNUMBERED else f"{family}_pool"
        return RefusalError(problem, f"{problem.words}: nothing is free in `{pool}`")

    def _port(self, request: Request) -> str:
        """Named as at the ingress, where that name is a free and harmless one."""
        used = {link.terms.port for link in self._links.by_id.values()}
        used |= {each.port for each in self._recovery.saved.links.values()}
        name, numbers = PORT_PREFIX + request.title.name, count(1)
        while name in used or not (is_interface_name(name) and self.name_is_free(name)):
            name = f"hl{next(numbers)}"
        return name
