"""The side of an LSP that faces its previous hop: it holds the Path, and sends the Resv."""

from __future__ import annotations

from ipaddress import IPv4Address
from typing import TYPE_CHECKING

from hlsp.mpls.entries import Link, Neighbor, Nhlfe
from hlsp.mpls.stack import pushed
from hlsp.rsvp.channels import Carrier, Channel, Exit
from hlsp.rsvp.crossing import check_use, shortage
from hlsp.rsvp.failure import Failure, RefusalError
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.inlet import is_usable
from hlsp.rsvp.leases import Lease
from hlsp.rsvp.links import Links, LspLink
from hlsp.rsvp.lsp import Lsp
from hlsp.rsvp.outbox import Advert, Letter, Objects
from hlsp.rsvp.peer import Peer
from hlsp.rsvp.planning import NO_WISHES
from hlsp.rsvp.request import Grant, Request, Route, extended
from hlsp.rsvp.traits import Traits, recorded_risks
from hlsp.rsvp.wire import (
    ErrorSpec,
    IfAddress,
    IfIndex,
    Ipv4Hop,
    Label,
    LabelSubobject,
    MessageId,
    MessageType,
    Problem,
    ReservationStyle,
    RsvpHop,
    SessionFlags,
    TimeValues,
)
from hlsp.rsvp.wire.routes import NODE_ID
from hlsp.te.bandwidth import Booking

if TYPE_CHECKING:
    from hlsp.rsvp.lsr import Lsr

Arrival = tuple[Channel, LspLink | None]


def arrival(links: Links, peer: Peer, hop: RsvpHop) -> Arrival | None:
    """The channel that a Path's LSP comes in by, which its IF_ID names (RFC 4206, 6.1.1)."""
    for name in hop.if_ids or ():
        if isinstance(name, IfIndex | IfAddress):
            end = name.interface_id if isinstance(name, IfIndex) else name.address
            for carrier, link in reversed(list(links.named_by(peer.address, end).items())):
                if carrier.traits is not None and carrier.shape.receives:
                    return carrier, link
    wire = links.wires.get(peer.interface or "")
    usable = wire is not None and wire.traits is not None and wire.facing(peer.address)
    numbered = all(name == IfAddress(peer.address) for name in hop.if_ids or ())
    return (wire, None) if wire and usable and numbered else None


class PreviousHop:
    __slots__ = (
        "_advert",
        "_flow",
        "_grant",
        "_reported",
        "_reserved",
        "channel",
        "hop",
        "label",
        "lease",
        "link",
        "lsp",
        "peer",
    )
    wishes = NO_WISHES

    def __init__(
        self, lsr: Lsr, key: LspKey, request: Request, peer: Peer, hop: RsvpHop, way_in: Arrival
    ) -> None:
        self.peer = peer
        self.hop = hop
        self.channel, self.link = way_in
        self.label: int | None = None  # as advertised
        self.lease = Lease(peer.leases, self._expired)
        self._advert: Advert | None = None  # one for all the senders of a shared reservation
        self._grant: Grant | None = None
        self._flow: Objects = ()  # this sender's part of the Resv
        self._reported: ErrorSpec | None = None
        self.lsp = Lsp(lsr, key, request, self)
        self._reserved = self.lsp.restored  # whether the neighbour holds a Resv of ours
        self.channel.users[self] = None
        peer.attach(self)
        peer.paths += 1

    @property
    def address(self) -> IPv4Address:
        """Ours, as the neighbour knows it."""
        return self.lsp.lsr.transport.address_for(self.peer)

    @property
    def traits(self) -> Traits | None:
        return self.channel.traits

    def receive_path(
        self, request: Request, hop: RsvpHop, stamp: MessageId | None, times: TimeValues
    ) -> None:
        lsp, advert = self.lsp, self._advert
        retry = self.lease.running and self.lease.is_retry(stamp)
        self.lease.renew(stamp, times)
        changed = request != lsp.wanted
        if hop != self.hop:
            self._leave_resv()
            self.hop, changed = hop, True
        elif advert is not None and (retry or advert.held):
            advert.resend()
        if changed:
            lsp.wanted = request
        unsure = stamp is None and not lsp.up  # nothing says that our PathErr arrived
        if changed or (lsp.failure and (retry or unsure)):
            self._reported = None
            lsp.touch()

    def locate(self) -> bool:
        found = arrival(self.lsp.lsr.links, self.peer, self.hop)
        if found is None and self.link is not None:  # the head is moving it to another component
            others = [each for each in self.link.working if each.shape.receives]
            found = (others[0], self.link) if others and not self.channel.stitching else None
        if found is None:
            return False
        if found[0] is not self.channel:
            self.channel.leave(self)
            found[0].users[self] = None
        self.channel, self.link = found
        return True

    def admit(self, request: Request) -> None:
        if self.link is not None:
            check_use(self.link, request)
        if request.upstream_label is None:
            return
        if not (is_usable(request.upstream_label) or self.channel.stitching):
            detail = f"{self.peer} gave the unusable upstream label {request.upstream_label}"
            raise RefusalError(Problem.UNACCEPTABLE_LABEL, detail, self.address)
        if not self.channel.fits(request.share(self.lsp.key), request):
            name = f"the way back to {self.peer}"
            raise RefusalError(*shortage(self.lsp, request, self.channel, name), self.address)

    def exit(self, request: Request) -> Exit:
        assert request.upstream_label is not None
        link: Link = Neighbor(self.peer.interface or "", self.peer.address)
        if isinstance(self.channel, Carrier):
            link = self.channel.tunnel
        labels = () if self.channel.stitching else pushed(request.upstream_label)
        return Exit((Nhlfe(labels, link),))

    def vet(self, grant: Grant) -> None:
        """What a Resv says about links is for the ingress to judge."""

    def grant(self, request: Request, grant: Grant, onward: Exit) -> None:
        lsp, recovery = self.lsp, self.lsp.lsr.recovery
        self.label = lsp.inlet.open(self.channel, onward, recovering=recovery.active)
        if recovery.active and onward.provisional:
            recovery.park(lsp)
        booking = None
        if request.two_way:
            bandwidth = self.channel.demand(request.bandwidth)
            booking = Booking(request.share(lsp.key), bandwidth, request.holding_priority)
        self.channel.book(self, booking)
        record = None
        if request.record is not None:
            record = extended(grant.record, *self._recorded(request, self.label))
        label = Label(self.label, request.generalized)
        flow = (lsp.key.sender.filter_spec(), *grant.links, label)
        self._grant, self._flow = grant, flow if record is None else (*flow, record)
        self._reserved = True
        self._announce([*self._companions(), self])

    def revoke(self) -> None:
        if (tear := self.tear()) is not None:
            self._leave_resv()
            self.peer.notify(tear)
            self._grant, self.label, self._reserved = None, None, False
        self.lsp.inlet.shut()
        self.channel.book(self, None)

    def report(self, failure: Failure | None) -> None:
        if failure is not None and failure.error != self._reported:
            self.send_error(failure.error, failure.carried)
        self._reported = failure.error if failure else None

    def send_error(self, error: ErrorSpec, carried: Objects) -> None:
        key = self.lsp.key
        objects = (key.session, error, *carried, key.sender, self.lsp.wanted.tspec)
        self.peer.notify(self._letter(MessageType.PATH_ERR, objects))

    def tear(self) -> Letter | None:
        if not self._reserved:
            return None
        key = self.lsp.key
        style = self.lsp.request.style if self._grant is None else self._grant.style
        objects = (key.session, self._our_hop(), *self.lsp.parting, style, key.sender.filter_spec())
        return self._letter(MessageType.RESV_TEAR, objects)

    def receive_tear(self, carried: Objects) -> None:
        self._leave_resv()
        self._reserved, self.lsp.parting = False, carried
        self.lsp.close(f"PathTear from {self.peer}")

    def peer_restarted(self, graceful: bool) -> None:
        """The Resv waits for a Path (RFC 3473, 9.5.3), unless one may have overtaken the Hello."""
        node = self.lsp.lsr.node
        if self._advert is None:
            return
        if node.clock.now - self.lease.heard > 2 * node.config.hello_interval:
            self._advert.hold()
        else:
            self._advert.resend()

    def preempt(self) -> None:
        self.lsp.preempt()

    def close(self) -> None:
        self.revoke()
        self.lease.close()
        self.channel.leave(self)
        del self.peer.sides[self]
        self.peer.paths -= 1

    def _recorded(self, request: Request, label: int) -> Route:
        """Where it comes in, its label, and the LSP link that it leaves by, if it does."""
        own = Ipv4Hop(self.address, flags=0 if self.link is None else NODE_ID)
        route: Route = (own,)
        if request.has(SessionFlags.LABEL_RECORDING) and not self.channel.stitching:
            route += (LabelSubobject(label, c_type=2 if request.generalized else 1),)
        way = self.lsp.downstream.way if self.lsp.downstream else None
        if way is not None and way.interface is None:
            route += (way.name, *(recorded_risks(way.traits.risks) if request.wants_risks else ()))
        return route

    def _companions(self) -> list[PreviousHop]:
        """The session's other senders that share this Resv, as during make-before-break."""
        session = self.lsp.lsr.sessions[self.lsp.key.session]
        if len(session) == 1 or not _is_shared(self._grant):
            return []
        sides = (lsp.upstream for lsp in session if lsp is not self.lsp)
        return [
            side
            for side in sides
            if isinstance(side, PreviousHop)
            and side._advert is not None
            and (side.peer, side.hop) == (self.peer, self.hop)
            and _is_shared(side._grant)
        ]

    def _announce(self, group: list[PreviousHop]) -> None:
        if self._advert is not None and set(self._holders(self._advert)) != set(group):
            self._leave_resv()
        group.sort(key=lambda side: side.lsp.key.sender.lsp_id)
        grants = [side._grant for side in group if side._grant is not None]
        objects = (
            self.lsp.key.session,
            self._our_hop(),
            self.lsp.lsr.node.time_values,
            *dict.fromkeys(item for grant in grants for item in grant.carried),
            grants[0].style,
            max((grant.flowspec for grant in grants), key=lambda spec: spec.bucket.rate),
            *[item for side in group for item in side._flow],
        )
        advert = next((side._advert for side in group if side._advert is not None), None)
        if advert is None:
            advert = self.peer.outbox.advertise(self._letter(MessageType.RESV, objects))
        else:
            advert.change(objects)
        for side in group:
            side._advert = advert

    def _leave_resv(self) -> None:
        advert, self._advert = self._advert, None
        if advert is None:
            return
        if rest := self._holders(advert):
            rest[0]._announce(rest)
        else:
            advert.withdraw()

    def _holders(self, advert: Advert) -> list[PreviousHop]:
        sides = (lsp.upstream for lsp in self.lsp.lsr.sessions[self.lsp.key.session])
        return [s for s in sides if isinstance(s, PreviousHop) and s._advert is advert]

    def _our_hop(self) -> RsvpHop:
        return RsvpHop(self.address, self.hop.handle, self.hop.if_ids)

    def _letter(self, kind: MessageType, objects: Objects) -> Letter:
        return Letter(kind, objects, None, self.lsp.wanted.title.owner)

    def _expired(self) -> None:
        self.lsp.lsr.node.counters["path_timeouts"] += 1
        self.lsp.close(f"{self.peer} stopped refreshing its Path")


def _is_shared(grant: Grant | None) -> bool:
    return grant is not None and grant.style.options == ReservationStyle.SE
