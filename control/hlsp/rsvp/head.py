"""An LSP that is configured here, through all the instances that replace one another.

The active instance carries the traffic. A change is signalled as a trial beside it, which shares
its reservation and takes over once it is up (RFC 3209, 2.5). If the trial is refused, the active
one stays.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address
from typing import TYPE_CHECKING
from zlib import crc32

from msgspec.structs import replace

from hlsp.clock import Timer
from hlsp.config.lsp import LspConfig, Plane
from hlsp.mpls.entries import Nhlfe, Tunnel
from hlsp.mpls.lfib import LfibError
from hlsp.rsvp import policy
from hlsp.rsvp.channels import Carrier, Membership, Shape
from hlsp.rsvp.failure import Failure, RefusalError, if_id, link_name
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.inlet import OVERLAP
from hlsp.rsvp.origin import Intent, Origin
from hlsp.rsvp.planning import Plan
from hlsp.rsvp.request import Grant
from hlsp.rsvp.saved import SavedHead
from hlsp.rsvp.wire import Ipv4Hop, Problem, SenderTemplate, Session, Unnumbered
from hlsp.rsvp.wire.routes import NODE_ID
from hlsp.te.compute import NoPathError
from hlsp.te.database import LinkKey

if TYPE_CHECKING:
    from hlsp.rsvp.lsr import Lsr

FIRST_REVIEW, LONGEST_REVIEW = 2.0, 300.0  # of a computed path that may not be the shortest


class Head:
    def __init__(
        self,
        lsr: Lsr,
        config: LspConfig,
        tunnel_id: int,
        changed: Callable[[Head], None],
        *,
        protected: bool,
    ) -> None:
        self.lsr = lsr
        self.config = config
        self.session = Session(config.to, tunnel_id, lsr.node.router_id)
        self.tunnel = Tunnel(config.name)
        self.nhlfe: Nhlfe | None = None  # while it is up
        self.carrier: Carrier | None = None
        self.risks_to_avoid: frozenset[int] = frozenset()  # those of the LSP that it protects
        self.trouble: str | None = None  # why the tables cannot take it
        self.trial: Origin | None = None
        self._changed = changed
        self._retiring: list[Origin] = []
        self._optimising = self._closed = False
        self._unavoided = False  # whether a way round those risks has yet to be tried
        self._review: Timer | None = None
        self._reviews = 0
        self._digest: int | None = None
        saved = lsr.recovery.saved.heads.get(config.name)
        self._lsp_id = 0 if saved is None else saved.lsp_id - (saved.digest == self._digested())
        self.active = self._begin(Intent.of(config, lsr.node.router_id, protected=protected))
        self._describe()

    @property
    def failure(self) -> Failure | None:
        """Why it is down, said for the one who wrote its path."""
        failure, node = self.active.lsp.failure, self.lsr.node
        if failure is None or self.nhlfe is not None:
            return None
        own = [if_id(LinkKey(node.router_id, link.identifier)) for link in self.active.config.link]
        for position, link in enumerate(failure.links):
            if link in own:
                circle = failure.links[: position + 1]
                names = " in ".join([f'"{self.config.name}"', *map(link_name, circle)])
                refusal = RefusalError(
                    Problem.ROUTING_LOOP, f"circular nesting: {names}", None, circle
                )
                return refusal.failure(node.router_id)
        return failure

    def configure(self, config: LspConfig, *, protected: bool) -> None:
        self.config, self._digest = config, None
        intent = Intent.of(config, self.lsr.node.router_id, protected=protected)
        if self.trial is not None and self.trial.intent != intent:
            self._abandon("its configuration has changed")
        for origin in filter(None, (self.active, self.trial)):
            if origin.intent == intent:
                origin.config = config
        if self.trial is None and self.active.intent != intent:
            self.trial = self._begin(intent)
        self.lsr.node.unsaved = True
        self.touch()

    def avoid(self, risks: frozenset[int]) -> None:
        if risks != self.risks_to_avoid:
            self.risks_to_avoid, self._unavoided = risks, True
            for origin in filter(None, (self.active, self.trial)):
                if not origin.lsp.up and not origin.lsp.recovering:
                    origin.lsp.plan = None
                    origin.lsp.touch()
            self.touch()

    def reconsider(self) -> None:
        """Links have come or gone, so a computed path may no longer be the shortest."""
        if self.active.lsp.target is not None:
            self._reviews = 0
            self._review_soon()

    def touch(self) -> None:
        self.lsr.node.agenda.add(self)

    def settle(self) -> None:
        if self._closed:
            return
        active, trial = self.active, self.trial
        if trial is not None and (trial.lsp.up or not (active.lsp.up or active.lsp.recovering)):
            self._promote(trial)
        elif trial is not None and self._optimising and trial.lsp.failure:
            self._abandon("the shorter path is not to be had")
        self._install()
        self._describe()
        lsp, path = self.active.lsp, self.active.path
        if self.trial is None and lsp.target is not None and path is not None:
            if path.risks & self.risks_to_avoid and self._unavoided:
                self.trial, self._unavoided = self._begin(self.active.intent), False
            elif lsp.plan is not None and lsp.plan.excluded:
                self._review_soon()
        self._changed(self)

    def close(self, why: str) -> None:
        self._closed, self.nhlfe = True, None
        for origin in filter(None, (*self._retiring, self.active, self.trial)):
            origin.lsp.close(why)
        if self._review is not None:
            self._review.close()
        self.lsr.node.lfib.set_tunnel(self.tunnel, None)
        self._drop_carrier()

    def snapshot(self) -> SavedHead:
        """An instance that the configuration has left behind is not signalled again."""
        digest = self._digested() if self.active.config is self.config else 0
        return SavedHead(self.session.tunnel_id, self.active.lsp.key.sender.lsp_id, digest)

    def _digested(self) -> int:
        if self._digest is None:
            self._digest = crc32(self.config.model_dump_json(exclude_defaults=True).encode())
        return self._digest

    def _begin(self, intent: Intent) -> Origin:
        while True:
            self._lsp_id = self._lsp_id % 0xFFFF + 1
            key = LspKey(self.session, SenderTemplate(self.lsr.node.router_id, self._lsp_id))
            if key not in self.lsr.lsps:
                break
        origin = Origin(self, key, self.config, intent)
        if self.carrier is not None:
            self.carrier.watchers[origin.lsp] = None
            origin.hold_at(self.carrier.pool.best_priority)
        return origin

    def _promote(self, trial: Origin) -> None:
        old, self.active, self.trial, self._optimising = self.active, trial, None, False
        self.lsr.node.unsaved, trial.lsp.pinned = True, False
        if old.lsp.up:  # packets are still on their way along it
            self._retiring.append(old)
            Timer(self.lsr.node.clock, partial(self._retire, old)).start(OVERLAP)
        else:
            self._end(old, "a new instance replaces it")

    def _retire(self, origin: Origin) -> None:
        self._retiring.remove(origin)
        self._end(origin, "a new instance has taken over")

    def _abandon(self, why: str) -> None:
        assert self.trial is not None
        self._end(self.trial, why)
        self.trial = None
        if self._optimising:
            self._optimising = False
            self._review_soon()

    def _end(self, origin: Origin, why: str) -> None:
        origin.lsp.close(why)
        if self.carrier is not None:
            self.carrier.watchers.pop(origin.lsp, None)

    def _install(self) -> None:
        lfib, self.nhlfe, self.trouble = self.lsr.node.lfib, self.active.nhlfe, None
        try:
            lfib.set_tunnel(self.tunnel, self.nhlfe)
        except LfibError as error:
            lfib.set_tunnel(self.tunnel, None)
            self.nhlfe, self.trouble = None, str(error)
            self.lsr.node.agenda.wait(self)

    def _describe(self) -> None:
        """Its links are those of the active instance, so a refused change leaves them alone."""
        active, config = self.active, self.active.config
        if not config.link:
            self._drop_carrier()
            return
        shape = _shape(config, active.held)
        if self.carrier is None:
            self.carrier = Carrier(self.lsr.node, self.tunnel, shape)
            self.carrier.watchers = {self: None, active.lsp: None}
            self.carrier.alert()
        traits = None
        if active.path is not None and self.nhlfe is not None:
            own = active.intent.wishes.own_risks
            traits = active.path.as_link(stitching=shape.stitching, own_risks=own)
        self.lsr.links.describe(self.carrier, shape, traits, config.bandwidth)
        failure = None if active.lsp.recovering else self.failure
        if failure != self.carrier.failure:
            self.carrier.failure = failure
            self.lsr.node.agenda.wake()
        for origin in filter(None, (active, self.trial)):
            origin.hold_at(self.carrier.pool.best_priority)

    def _drop_carrier(self) -> None:
        if self.carrier is not None:
            self.carrier.alert()
            self.lsr.links.remove(self.carrier)
            self.carrier = None

    def _review_soon(self) -> None:
        node = self.lsr.node
        if node.config.reoptimize:
            self._review = self._review or Timer(node.clock, self._optimise)
            self._review.hasten(min(FIRST_REVIEW * 2 ** min(self._reviews, 16), LONGEST_REVIEW))

    def _optimise(self) -> None:
        lsp = self.active.lsp
        if self.trial is not None or not lsp.up or lsp.target is None or lsp.request.route is None:
            return
        self._reviews += 1
        try:
            best = self.lsr.routing.plan(lsp, lsp.request, lsp.target)
        except NoPathError:
            return
        if lsp.plan is None or best.metric < self._present_metric(lsp.plan):
            self.trial, self._optimising = self._begin(self.active.intent), True
            self.trial.lsp.plan, self.trial.lsp.pinned = best, True
        else:
            lsp.plan, self._reviews = replace(lsp.plan, excluded=frozenset()), 0

    def _present_metric(self, plan: Plan) -> int:
        links = self.lsr.routing.planner.ted(self.active.wishes).links
        now = (links.get(link.key, link).metric for link in plan.links)
        return sum(map(min, now, (link.metric for link in plan.links)))


def _shape(config: LspConfig, grant: Grant | None) -> Shape:
    answers = grant.links if grant else ()
    memberships = []
    for position, link in enumerate(config.link):
        answer = answers[position] if answers else None
        memberships.append(
            Membership(
                link.identifier,
                0 if answer is None else policy.identifier_of(answer),
                link.component,
                answer.components[0] if answer and link.component else None,
                link.te_link and link.plane is not Plane.CONTROL,
                link.advertise,
                link.igp,
                config.port(link),
                link.metric,
                link.colors,
            )
        )
    first, far = config.link[0], _far_router(grant) or config.to
    return Shape(
        config.name,
        far,
        tuple(memberships),
        True,
        config.two_way,
        config.owner,
        first.plane,
        first.stitching,
    )


def _far_router(grant: Grant | None) -> IPv4Address | None:
    """`to` may be any address of the egress, but its links are known by its router ID."""
    if grant is None:
        return None
    if isinstance(end := grant.links[0].interface, Unnumbered):
        return end.router_id
    last = [item for item in grant.record or () if isinstance(item, Ipv4Hop)][-1:]
    return last[0].address if last and last[0].flags & NODE_ID else None
