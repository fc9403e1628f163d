"""One instance of an LSP at this router: it joins an upstream side to a downstream one.

    Origin (ingress)   ─┐       ┌─ NextHop
                        ├─ Lsp ─┤
    PreviousHop        ─┘       └─ Termination (egress)

A Path flows to the right and a Resv to the left. An LSP that cannot go on keeps its state, tells
upstream why, and tries again by itself when a link, a route or bandwidth comes.
"""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Protocol

from hlsp.net import Address
from hlsp.rsvp.channels import Channel, Exit
from hlsp.rsvp.downstream import NextHop
from hlsp.rsvp.egress import Termination
from hlsp.rsvp.failure import Failure, RefusalError
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.inlet import Inlet
from hlsp.rsvp.links import LspLink
from hlsp.rsvp.outbox import Objects
from hlsp.rsvp.planning import Plan, Wishes
from hlsp.rsvp.request import Grant, Request
from hlsp.rsvp.traits import Traits

if TYPE_CHECKING:
    from hlsp.rsvp.lsr import Lsr

log = logging.getLogger(__name__)


class Upstream(Protocol):
    @property
    def wishes(self) -> Wishes: ...

    @property
    def link(self) -> LspLink | None:
        """The LSP link that the Path came in by."""

    @property
    def traits(self) -> Traits | None:
        """Those of the channel that the Path came in by."""

    def locate(self) -> bool:
        """False if the way that the Path came in by has gone."""

    def admit(self, request: Request) -> None: ...

    def exit(self, request: Request) -> Exit:
        """For the packets that a bidirectional LSP carries upstream."""

    def vet(self, grant: Grant) -> None:
        """Refuse a Resv before it is acted on."""

    def grant(self, request: Request, grant: Grant, onward: Exit) -> None: ...

    def revoke(self) -> None: ...

    def report(self, failure: Failure | None) -> None: ...

    def close(self) -> None: ...


class Lsp:
    __slots__ = (
        "back_inlet",
        "closed",
        "downstream",
        "failure",
        "inlet",
        "key",
        "lsr",
        "parting",
        "pinned",
        "plan",
        "preempted",
        "request",
        "restored",
        "target",
        "up",
        "upstream",
        "wanted",
    )

    def __init__(self, lsr: Lsr, key: LspKey, request: Request, upstream: Upstream) -> None:
        self.lsr = lsr
        self.key = key
        self.wanted = request  # the latest; `request` is the one in force, if that was refused
        self.request = request
        self.upstream = upstream
        self.downstream: NextHop | Termination | None = None
        self.up = self.closed = self.preempted = False
        self.failure: Failure | None = None  # why it is down or, if it is up, a refused change
        self.target: Address | None = None  # its next loose hop, if the way there is ours to choose
        self.pinned = False  # whether it is its plan or nothing
        self.parting: Objects = ()  # the unknown objects of a tear that is to be passed on
        saved = lsr.recovery.lsp(key)
        self.restored = saved is not None
        self.inlet = Inlet(lsr.node, key, saved.label if saved else None)
        self.back_inlet = Inlet(lsr.node, key, saved.upstream_label if saved else None)
        self.plan = Plan.over(step.link() for step in saved.plan) if saved and saved.plan else None
        lsr.add(self)

    def __str__(self) -> str:
        name = self.request.title.name
        return f'LSP "{name}" from {self.key.sender.address}' if name else f"LSP {self.key}"

    @property
    def recovering(self) -> bool:
        """Whether it still forwards by an earlier daemon's entries, so that nothing is amiss."""
        return self.restored and self.lsr.recovery.active

    @property
    def channel(self) -> Channel | None:
        return self.downstream.way.channel if isinstance(self.downstream, NextHop) else None

    def touch(self) -> None:
        self.lsr.node.agenda.add(self)

    def end_recovery(self) -> None:
        if self.restored:
            self.restored = False
            self.failure = None  # which has yet to be reported
            self.lsr.recovery.recovered(self.key)

    def preempt(self) -> None:
        self.preempted = True
        self.lsr.node.counters["preemptions"] += 1
        self.touch()

    def settle(self) -> None:
        if self.closed:
            return
        if not self.upstream.locate():
            self.close("the link that it came by is down")
            return
        failure = self._connect(self.wanted)
        if failure is None:
            self.request = self.wanted
        elif not self.up or self.request is self.wanted or self._connect(self.request):
            self.request = self.wanted
            self._disconnect()
        self._conclude(failure)
        self.parting = ()

    def close(self, why: str) -> None:
        if not self.closed:
            self.closed, self.up = True, False
            log.info("%s is removed: %s", self, why)
            self.upstream.close()
            self._disconnect()
            self.inlet.release()
            self.back_inlet.release()
            self.lsr.remove(self)

    def _connect(self, request: Request) -> Failure | None:
        """Pass `request` on. A refusal comes before anything that works is undone."""
        lsr = self.lsr
        try:
            self.upstream.admit(request)
            if self.key.session.endpoint in lsr.node.addresses:
                self._terminate(request)
            else:
                self._forward(request)
        except RefusalError as refusal:
            if refusal.certain:
                self.end_recovery()
            return refusal.failure(lsr.node.router_id)
        return None

    def _terminate(self, request: Request) -> None:
        if not isinstance(self.downstream, Termination):
            self._disconnect()
            self.downstream = Termination(self)
        self.downstream.accept(request)

    def _forward(self, request: Request) -> None:
        routing, hop = self.lsr.routing, self.downstream
        if isinstance(hop, NextHop) and not self.pinned and (setback := hop.take_setback()):
            routing.detour(self, request, setback)
        way = routing.way(self, request)
        if not (isinstance(hop, NextHop) and hop.continues_by(way)):
            peer = self.lsr.transport.peer(way.interface, way.neighbor)
            self._disconnect()
            hop = self.downstream = NextHop(self, peer, way)
        hop.signal(request, way)

    def _disconnect(self) -> None:
        if self.downstream is not None:
            self.downstream.close()
            self.downstream = None

    def _conclude(self, refused: Failure | None) -> None:
        lsr, downstream = self.lsr, self.downstream
        grant, up = downstream.grant if downstream else None, False
        if downstream is not None and grant is not None:
            try:
                self.upstream.grant(self.request, grant, downstream.exit())
                up = True
            except RefusalError as refusal:
                refused = refusal.failure(lsr.node.router_id)
        failure = refused or (downstream.failure if downstream else None)
        if refused or (failure and self.plan):
            lsr.node.agenda.wait(self)
        if self.recovering and not up:
            lsr.recovery.park(self)
            self.failure = failure
            return
        self.end_recovery()
        self.upstream.report(failure)  # first, so that the cause is known when the LSP goes down
        if not up:
            self.upstream.revoke()
        self._note(up, failure)

    def _note(self, up: bool, failure: Failure | None) -> None:
        if up and not self.up:
            log.info("%s is up", self)
        elif failure and (up != self.up or failure != self.failure):
            log.info("%s %s: %s", self, "has a warning" if up else "is down", failure.reason)
        elif self.up and not up:
            log.info("%s is down: its reservation has gone", self)
        self.lsr.node.unsaved |= up != self.up
        self.up, self.failure = up, failure
        self.preempted &= not up
