"""The side of an LSP that faces its next hop: it sends the Path, and holds the Resv."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hlsp.mpls.entries import Nhlfe
from hlsp.mpls.stack import pushed
from hlsp.rsvp.channels import Exit
from hlsp.rsvp.crossing import Way
from hlsp.rsvp.failure import Failure, RefusalError
from hlsp.rsvp.inlet import is_usable
from hlsp.rsvp.leases import Lease
from hlsp.rsvp.outbox import Advert, Letter, Objects
from hlsp.rsvp.peer import Peer
from hlsp.rsvp.request import Grant, Request, extended
from hlsp.rsvp.traits import recorded_risks
from hlsp.rsvp.wire import (
    Adspec,
    ErrorFlags,
    ErrorSpec,
    ExplicitRoute,
    MessageId,
    MessageType,
    Problem,
    RecoveryLabel,
    TimeValues,
    UpstreamLabel,
)
from hlsp.te.bandwidth import Booking
from hlsp.te.database import UNLIMITED

if TYPE_CHECKING:
    from hlsp.rsvp.lsp import Lsp


_composed = lru_cache(maxsize=256)(Adspec.composed)  # so that LSPs share one object


class NextHop:
    __slots__ = (
        "_advert",
        "_complained",
        "_error",
        "_helping",
        "_unheeded",
        "grant",
        "lease",
        "lsp",
        "peer",
        "way",
    )

    def __init__(self, lsp: Lsp, peer: Peer, way: Way) -> None:
        self.lsp = lsp
        self.peer = peer
        self.way = way
        self.grant: Grant | None = None
        self.lease = Lease(peer.leases, self._expired)
        self._advert: Advert | None = None
        self._error: Failure | None = None  # the latest PathErr since the latest Resv
        self._unheeded = False  # whether another path has yet to be sought for it
        self._helping = False  # the neighbour has restarted, and has yet to send a Resv
        self._complained = False
        peer.attach(self)
        way.channel.users[self] = None

    @property
    def failure(self) -> Failure | None:
        if self._unanswered:
            silence = self.way.refusal(Problem.NO_ROUTE, f"no answer from {self.peer}")
            return silence.failure(self.lsp.lsr.node.router_id)
        return self._error

    @property
    def _unanswered(self) -> bool:
        """Without hellos a sound neighbour is quiet too, so each Path is given its own time."""
        stalled = self._advert is not None and self._advert.stalled
        return self.grant is None and self.peer.silent and (stalled or self.peer.hello.missing)

    def take_setback(self) -> Failure | None:
        """A failure that another path might avoid. Each PathErr is given once."""
        if self.grant is not None or self.lsp.recovering:
            return None
        unheeded, self._unheeded = self._unheeded, False
        return self.failure if unheeded or self._unanswered else None

    def continues_by(self, way: Way) -> bool:
        """A move to another of a bundle's components, or a parallel link, keeps the Resv."""
        old = self.way
        stitching = old.channel.stitching or way.channel.stitching
        same_peer = (old.neighbor, old.interface) == (way.neighbor, way.interface)
        return same_peer and (old.channel is way.channel or not stitching)

    def signal(self, request: Request, way: Way) -> None:
        if way.channel is not self.way.channel:
            self.way.channel.leave(self)
            way.channel.users[self] = None
        if way.onward != self.way.onward:
            self._error = None
        self.way = way
        objects = self._path(request)
        if self._advert is None:
            self._advert = self.peer.outbox.advertise(self._letter(MessageType.PATH, objects))
        else:
            self._advert.change(objects)
        self._advert.insist(self.lsp if self.grant is None or self._helping else None)
        way.channel.book(self, self._booking(request))

    def exit(self) -> Exit:
        assert self.grant is not None
        labels = () if self.way.channel.stitching else pushed(self.grant.label)
        return Exit((Nhlfe(labels, self.way.link),))

    def receive_resv(self, grant: Grant, stamp: MessageId | None, times: TimeValues) -> None:
        self.lease.renew(stamp, times)
        if grant == self.grant and not (self._helping or self._error):
            return
        try:
            if not (is_usable(grant.label) or self.way.channel.stitching):
                detail = f"{self.peer} gave the unusable label {grant.label}"
                raise RefusalError(Problem.UNACCEPTABLE_LABEL, detail)
            self.lsp.upstream.vet(grant)
        except RefusalError as refusal:
            self._refuse(grant, refusal)
        else:
            self.grant, self._error, self._complained = grant, None, False
        self._helping = False
        self.lsp.touch()

    def receive_tear(self, stamp: MessageId | None, carried: Objects = ()) -> None:
        self.lease.end(stamp)
        self.lsp.parting = carried
        self._lose()

    def receive_error(self, error: ErrorSpec, carried: Objects) -> None:
        if ErrorFlags.PATH_STATE_REMOVED in error.flags:  # ours stays, so the flag goes no further
            error = replace(error, flags=error.flags ^ ErrorFlags.PATH_STATE_REMOVED)
            self.receive_tear(None)
        self.lsp.end_recovery()
        self._error, self._unheeded = replace(Failure.reported(error), carried=carried), True
        self.lsp.touch()

    def send_resv_error(self, error: ErrorSpec, flow: Objects) -> None:
        """`flow` ends with a STYLE and a flow descriptor."""
        objects = (self.lsp.key.session, self.way.hop, error, *flow)
        self.peer.notify(Letter(MessageType.RESV_ERR, objects, None, self.lsp.request.title.owner))

    def tear(self) -> Letter:
        lsp = self.lsp
        objects = (lsp.key.session, self.way.hop, *lsp.parting, lsp.key.sender, lsp.request.tspec)
        return self._letter(MessageType.PATH_TEAR, objects)

    def peer_restarted(self, graceful: bool) -> None:
        self._helping = graceful and self.grant is not None
        if self._advert is not None:
            self._advert.resend()
        self.lsp.touch()

    def preempt(self) -> None:
        self.lsp.preempt()

    def close(self) -> None:
        if self._advert is not None:
            self._advert.withdraw()
            self.peer.notify(self.tear())
        self.lsp.back_inlet.shut()
        self.lease.close()
        self.way.channel.leave(self)
        del self.peer.sides[self]

    def _path(self, request: Request) -> Objects:
        """In the order of RFC 3473, 10.1, with the links after SENDER_TSPEC (RFC 6107, 3.5)."""
        lsp, way = self.lsp, self.way
        capacity = way.channel.pool.capacity
        rate = capacity if capacity < UNLIMITED and way.interface else None
        recorded = (way.name, *(recorded_risks(way.traits.risks) if request.wants_risks else ()))
        upstream = recovery = None
        if request.two_way:
            recovering = lsp.lsr.recovery.active
            back = lsp.upstream.exit(request)
            upstream = UpstreamLabel(lsp.back_inlet.open(way.channel, back, recovering=recovering))
            if recovering and back.provisional:
                lsp.lsr.recovery.park(lsp)
        else:
            lsp.back_inlet.release()
        if self._helping and self.grant is not None:
            recovery = RecoveryLabel(self.grant.label, request.generalized)
        objects = (
            lsp.key.session,
            way.hop,
            lsp.lsr.node.time_values,
            ExplicitRoute(way.onward) if way.onward else None,
            request.label_request,
            request.attribute,
            *request.carried,
            lsp.key.sender,
            request.tspec,
            *request.links,
            request.adspec and _composed(request.adspec, way.traits.mtu, rate),
            extended(request.record, *recorded),
            recovery,
            upstream,
        )
        return tuple([item for item in objects if item is not None])

    def _letter(self, kind: MessageType, objects: Objects) -> Letter:
        key = self.lsp.key
        ends = (key.sender.address, key.session.endpoint) if self.way.interface else None
        return Letter(kind, objects, ends, self.lsp.wanted.title.owner)

    def _booking(self, request: Request) -> Booking | None:
        """Bandwidth is taken with the Resv, but a segment with the Path, as it holds one LSP."""
        channel = self.way.channel
        if self.grant is None and not channel.stitching:
            return None
        granted = self.grant.flowspec.bandwidth if self.grant else 0
        bandwidth = channel.demand(min(request.bandwidth, granted))
        return Booking(request.share(self.lsp.key), bandwidth, request.holding_priority)

    def _refuse(self, grant: Grant, refusal: RefusalError) -> None:
        """One ResvErr, however often the neighbour repeats itself (RFC 6107, 3.6)."""
        self._error = refusal.failure(self.lsp.lsr.node.router_id)
        if not self._complained:
            self._complained = True
            flow = (grant.style, grant.flowspec, self.lsp.key.sender.filter_spec())
            self.send_resv_error(self._error.error, flow)

    def _expired(self) -> None:
        self.lsp.lsr.node.counters["resv_timeouts"] += 1
        if self.grant is not None and self._error is None:
            stale = self.way.refusal(Problem.NO_ROUTE, f"{self.peer} stopped refreshing its Resv")
            self._error = stale.failure(self.lsp.lsr.node.router_id)
        if self._advert is not None:
            self._advert.resend()
        self._lose()

    def _lose(self) -> None:
        self.grant, self._helping = None, False
        self.lsp.touch()
