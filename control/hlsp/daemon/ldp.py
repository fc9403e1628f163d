"""Runs the LDP core in the daemon: gives it the machine's events, and shows what it knows."""

import asyncio
import time
from collections.abc import Iterator, Mapping

from hlsp.config.lsp import Plane
from hlsp.config.router import RouterConfig
from hlsp.config.values import parse_prefix
from hlsp.daemon.context import Context
from hlsp.daemon.ldp_transport import Transport
from hlsp.daemon.rsvp import RsvpService
from hlsp.daemon.service import Command, Sample, Service
from hlsp.daemon.timer import DeadlineTimer
from hlsp.errors import HlspError
from hlsp.ldp import views
from hlsp.ldp.next_hops import LspLink
from hlsp.ldp.restart import Saved
from hlsp.ldp.speaker import Speaker
from hlsp.mpls.entries import Changes, Tunnel
from hlsp.net import Interface, Prefix
from hlsp.routing import RouteChanges
from hlsp.rsvp.channels import Shape

CHUNK = 1000  # FECs described before the event loop has its turn


class LdpService(Service):
    name = "ldp"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        interfaces = context.host.interfaces
        self._speaker = Speaker(
            context.config.router_id,
            context.lfib,
            context.routes.table,
            interfaces,
            context.now(),
            sequence=int(time.time() * 10) & 0xFFFFFFFF,
        )
        self._transport = Transport(self._speaker, interfaces, self._wake)
        self._timer = DeadlineTimer(self._speaker.next_deadline, self._expire)
        self._saved = context.state.file("ldp", Saved, version=1)
        self._turn: asyncio.Handle | None = None

    async def start(self) -> None:
        context = self.context
        self._rsvp = context.service(RsvpService)
        self.configure(context.config)
        self._speaker.resume(self._saved.load(), context.now())
        self._speaker.node.unsaved = True
        context.routes.changed.subscribe(self._follow_routes)
        context.host.interfaces.changed.subscribe(self._follow_interface)
        context.committed.subscribe(self._follow_ports)
        self._rsvp.links_changed.subscribe(self._follow_links)

    def configure(self, config: RouterConfig) -> None:
        enabled = frozenset(interface.name for interface in config.interface if interface.ldp)
        self._transport.listen(config.ldp.transports(config.router_id, on_links=bool(enabled)))
        self._speaker.configure(config.ldp, enabled, self.context.now())
        self._transport.close_unused()
        self._follow_links()
        self._wake()

    def recovering(self) -> bool:
        return self._speaker.restart.recovering

    async def stop(self, *, keep_forwarding: bool) -> None:
        context = self.context
        context.routes.changed.unsubscribe(self._follow_routes)
        context.host.interfaces.changed.unsubscribe(self._follow_interface)
        context.committed.unsubscribe(self._follow_ports)
        self._rsvp.links_changed.unsubscribe(self._follow_links)
        if not keep_forwarding:
            self._speaker.shut_down(context.now())
            self._take_turn()
            self._saved.clear()
        if self._turn is not None:
            self._turn.cancel()
        self._timer.close()
        self._transport.close()

    def advertised_label(self, fec: Prefix) -> int | None:
        return self._speaker.bindings.local.bound.get(fec)

    def is_egress(self, fec: Prefix) -> bool:
        return views.binding(self._speaker, fec).egress

    def commands(self) -> Mapping[str, Command]:
        return {
            "show ldp neighbors": self._show_neighbors,
            "show ldp bindings": self._show_bindings,
        }

    def status(self) -> Mapping[str, int]:
        speaker = self._speaker
        peers = speaker.peers.by_id.values()
        figures = {
            "neighbors": len(peers),
            "sessions_up": sum(peer.advertiser is not None for peer in peers),
            "local_labels": len(speaker.bindings.local.bound),
            "remote_labels": sum(len(peer.remote.labels) for peer in peers),
            "fecs_examined": speaker.node.counters["fecs_examined"],
            "fecs_pending": len(speaker.bindings.dirty),
            "fecs_failed": len(speaker.bindings.errors),
        }
        return figures if speaker.node.transports else {}

    def counters(self) -> Mapping[str, int]:
        return self._speaker.node.counters

    def metrics(self) -> Iterator[Sample]:
        if not (status := self.status()):
            return
        yield Sample("ldp_local_labels", "FECs that have a local label", status["local_labels"])
        yield Sample("ldp_fecs_failed", "FECs short of a label or room", status["fecs_failed"])
        for peer in self._speaker.peers.by_id.values():
            advertiser, remote = peer.advertiser, peer.remote
            for name, meaning, value in (
                ("session_up", "Whether the session is operational", advertiser is not None),
                ("sessions_opened_total", "Times that the session came up", peer.sessions_opened),
                ("adjacencies", "Hello adjacencies", len(peer.adjacencies)),
                ("labels_received", "Labels held from the peer", len(remote.labels)),
                ("labels_stale", "Labels kept while the peer restarts", len(remote.stale)),
                (
                    "labels_advertised",
                    "Labels sent",
                    len(advertiser.advertised) if advertiser else 0,
                ),
            ):
                yield Sample(f"ldp_{name}", meaning, value, {"peer": str(peer.id)})

    def _follow_routes(self, changes: RouteChanges) -> None:
        self._speaker.routes_changed(changes)
        self._wake()

    def _follow_interface(self, old: Interface | None, new: Interface | None) -> None:
        self._speaker.interfaces_changed(self.context.now())
        self._transport.close_unused(gone=old if new is None else None)
        self._wake()

    def _follow_ports(self, changes: Changes) -> None:
        if changes.ports:
            self._follow_links()

    def _follow_links(self) -> None:
        if self._speaker.node.transports:
            self._speaker.set_lsp_links(self._lsp_links())
            self._wake()

    def _lsp_links(self) -> Iterator[LspLink]:
        for head in self._rsvp.links.values():
            if head.config.prefixes and head.carrier and _is_open(shape := head.carrier.shape):
                yield LspLink(head.tunnel, shape.far, prefixes=tuple(head.config.prefixes))
        for name, shape in self._rsvp.ports.items():
            if _is_open(shape) and isinstance(link := self.context.lfib.ports[name].link, Tunnel):
                yield LspLink(link, shape.far, port=name)

    def _expire(self, now: float) -> None:
        self._speaker.restart.links_settled = not self._rsvp.recovering()
        self._speaker.expire(now)
        self._take_turn()

    def _wake(self) -> None:
        """One turn serves all the events that the loop has found at once."""
        if self._turn is None:
            self._turn = asyncio.get_running_loop().call_soon(self._take_turn)

    def _take_turn(self) -> None:
        if self._turn is not None:
            self._turn.cancel()
            self._turn = None
        speaker = self._speaker
        due = speaker.take_actions(self.context.now())
        try:
            self.context.commit()
        finally:  # the sessions must outlive a fault in the back end
            self._transport.carry_out(due)
            self._timer.rearm()
        if speaker.node.unsaved:
            speaker.node.unsaved = False
            if speaker.node.transports:
                self._saved.save_soon(speaker.snapshot)
            else:
                self._saved.clear()

    def _show_neighbors(self) -> list[views.NeighborView]:
        peers, now = self._speaker.peers.by_id, self.context.now()
        return [views.neighbor(peers[peer], now) for peer in sorted(peers)]

    async def _show_bindings(self, prefix: str | None = None) -> list[views.BindingView]:
        """With `prefix`, that FEC and those beneath it."""
        fecs = self._speaker.bindings.fecs()
        try:
            chosen = sorted(fecs if prefix is None else filter(parse_prefix(prefix).covers, fecs))
        except ValueError as error:
            raise HlspError(f"prefix: {error}") from None
        found = []
        for start in range(0, len(chosen), CHUNK):
            found += [views.binding(self._speaker, fec) for fec in chosen[start : start + CHUNK]]
            await asyncio.sleep(0)
        return found


def _is_open(shape: Shape) -> bool:
    """Whether anybody's packets may ride in the link, beneath a label of their own."""
    return shape.plane is not Plane.CONTROL and not shape.stitching and shape.owner is None
