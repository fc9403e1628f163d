"""Whether an LSP may cross one particular link, and how it then names it."""

from __future__ import annotations

from functools import lru_cache
from ipaddress import IPv4Address
from typing import TYPE_CHECKING

from msgspec import Struct

from hlsp.config.lsp import Plane
from hlsp.config.values import color_bits, format_bandwidth
from hlsp.mpls.entries import Link, Neighbor
from hlsp.mpls.stack import ENTRY_SIZE
from hlsp.rsvp.channels import Carrier, Channel, Wire
from hlsp.rsvp.failure import RefusalError, if_id
from hlsp.rsvp.links import LspLink
from hlsp.rsvp.planning import address_of, hop_of
from hlsp.rsvp.request import Request, Route
from hlsp.rsvp.traits import MIN_MTU, Traits
from hlsp.rsvp.wire import IfId, Ipv4Hop, Problem, RsvpHop, Subobject, UnnumberedHop
from hlsp.te.compute import colors_suit
from hlsp.te.database import PRIORITIES, Identifier, LinkKey

if TYPE_CHECKING:
    from hlsp.rsvp.lsp import Lsp

MAX_CHAIN = 16  # links that one error names as waiting for each other
SHARED_ENDS = 1024  # the LSPs on one link share the objects that name it


class Way(Struct, frozen=True, gc=False):
    """An LSP's next hop."""

    channel: Channel
    traits: Traits
    link: Link
    neighbor: IPv4Address
    interface: str | None
    hop: RsvpHop
    name: Subobject  # of our end, as it is recorded
    onward: Route | None  # the EXPLICIT_ROUTE that is passed on

    def refusal(self, problem: Problem, detail: str) -> RefusalError:
        """One that names this link, so that another path can avoid it."""
        if self.interface is not None:
            return RefusalError(problem, detail, self.hop.address)
        name = self.name
        end = name.interface_id if isinstance(name, UnnumberedHop) else address_of(name) or 0
        return RefusalError(problem, detail, links=(if_id(LinkKey(self.hop.address, end)),))


def along(
    lsp: Lsp, request: Request, wire: Wire, neighbor: IPv4Address, onward: Route | None
) -> Way:
    own = wire.facing(neighbor)
    if own is None or wire.traits is None:
        raise RefusalError(Problem.NO_ROUTE, f"interface {wire.name} is down", own, certain=True)
    link, hop, name = _wire_ends(wire.name, own, neighbor)
    way = Way(wire, wire.traits, link, neighbor, wire.name, hop, name, onward)
    _admit(lsp, request, way, f"interface {wire.name}", wire.traits.colors)
    return way


def across(lsp: Lsp, request: Request, link: LspLink, onward: Route | None) -> Way:
    router_id, far = link.key.router, link.shape.far
    check_use(link, request)
    if not link.shape.sends:
        raise refusal(link, Problem.BAD_STRICT_NODE, f"leads only from {far} to {router_id}")
    carrier = _place(lsp, request, link)
    assert carrier.traits is not None
    _check_control(lsp, link, request.title.owner)
    if carrier.traits.depth >= (limit := lsp.upstream.wishes.constraints.max_depth):
        deep = f"makes a stack of {carrier.traits.depth + 1} labels, beyond the limit {limit}"
        raise refusal(link, Problem.NO_ROUTE, deep)
    if onward is not None and not (onward and address_of(onward[0]) == far):
        onward = (Ipv4Hop(far), *onward)  # the tail must find itself first (RFC 3209, 4.3.4.1)
    membership = link.members[carrier]
    hop, name = _link_ends(router_id, membership.local_id, membership.component)
    way = Way(carrier, carrier.traits, carrier.tunnel, far, None, hop, name, onward)
    colors = carrier.traits.colors if membership.colors is None else membership.colors
    _admit(lsp, request, way, f"link {link}", colors)
    return way


def check_use(link: LspLink, request: Request) -> None:
    """What both ends of a link enforce."""
    shape = link.shape
    if shape.plane is Plane.CONTROL:
        raise refusal(link, Problem.POLICY_REJECTION, "is for the control plane only")
    if not link.terms.te_link:
        raise refusal(link, Problem.POLICY_REJECTION, "is not a TE link, and carries no LSPs")
    if shape.owner not in (None, request.title.owner):
        raise refusal(link, Problem.POLICY_REJECTION, f'is owned by "{shape.owner}"')
    if request.two_way and not shape.two_way:
        raise refusal(link, Problem.NO_ROUTE, "is one-way, and cannot carry a bidirectional LSP")


def refusal(link: LspLink, problem: Problem, words: str, *awaited: IfId) -> RefusalError:
    detail = f'link {link} (LSP "{link.shape.name}") {words}'
    return RefusalError(problem, detail, links=(if_id(link.key), *awaited)[:MAX_CHAIN])


def shortage(lsp: Lsp, request: Request, channel: Channel, name: str) -> tuple[Problem, str]:
    if lsp.preempted:
        return Problem.PREEMPTED, f"preempted on {name}"
    if channel.stitching and request.bandwidth <= channel.pool.capacity:
        return Problem.BANDWIDTH_UNAVAILABLE, f"{name} is a segment that carries another LSP"
    wanted = f"{format_bandwidth(request.bandwidth)} of bandwidth"
    return (
        Problem.BANDWIDTH_UNAVAILABLE,
        f"{name} lacks {wanted} at priority {request.setup_priority}",
    )


@lru_cache(maxsize=SHARED_ENDS)
def _wire_ends(
    interface: str, own: IPv4Address, neighbor: IPv4Address
) -> tuple[Neighbor, RsvpHop, Subobject]:
    return Neighbor(interface, neighbor), RsvpHop(own), Ipv4Hop(own)


@lru_cache(maxsize=SHARED_ENDS)
def _link_ends(
    router_id: IPv4Address, link: Identifier, component: Identifier | None
) -> tuple[RsvpHop, Subobject]:
    """RSVP_HOP names the component, and a route the bundle (RFC 4201, 2.3.1)."""
    crossed = if_id(LinkKey(router_id, component or link))
    return RsvpHop(router_id, 0, (crossed,)), hop_of(router_id, link)


def _place(lsp: Lsp, request: Request, link: LspLink) -> Carrier:
    """The component that it is on, if that has room; else the one that needs least preemption."""
    working = link.working
    if not working:
        failure = next((each.failure for each in link.members if each.failure), None)
        if failure is None:
            raise refusal(link, Problem.NO_ROUTE, "is down")
        down = refusal(link, Problem.NO_ROUTE, f"is down: {failure.reason}", *failure.links)
        down.certain = True
        raise down
    if len(working) == 1:
        return working[0]
    share = request.share(lsp.key)

    def merit(carrier: Carrier) -> tuple[bool, bool, int, int]:
        room = carrier.pool.room(share, PRIORITIES - 1)
        return carrier.fits(share, request), carrier is lsp.channel, room, -len(carrier.users)

    return max(working, key=merit)


def _check_control(lsp: Lsp, link: LspLink, owner: str | None) -> None:
    lsr, near, far = lsp.lsr, link.key.router, link.shape.far
    if not lsr.links.control_to(far, owner):
        missing = f"parallel control-plane LSP from {near} to {far}"
    elif not lsr.links.has_control_from(far, owner):
        missing = f"inverse control-plane LSP from {far} to {near}"
    else:
        return
    if lsr.node.config.routed_control:
        if lsr.links.control_to(far, owner) or lsr.node.next_hops(far):
            return
        missing += ", nor an IP route"
    if not lsr.transport.shared_subnet(far):
        raise refusal(link, Problem.NO_ROUTE, f"has no {missing}")


def _admit(lsp: Lsp, request: Request, way: Way, name: str, colors: int) -> None:
    masks = request.affinities
    if not colors_suit(colors, masks.exclude_any, masks.include_any, masks.include_all):
        detail = f"{name} has the colours {color_bits(colors)}, which the LSP may not cross"
        raise way.refusal(Problem.NO_ROUTE, detail)
    if way.traits.mtu < MIN_MTU + ENTRY_SIZE:
        raise way.refusal(Problem.MTU_TOO_LARGE, f"{name} has an MTU of only {way.traits.mtu}")
    if not way.channel.fits(request.share(lsp.key), request):
        raise way.refusal(*shortage(lsp, request, way.channel, name))
