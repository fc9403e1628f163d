"""Joins the RSVP speaker to the machine: its sockets, interfaces, routes, clock and disk."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Mapping

from hlsp.config.router import RouterConfig
from hlsp.daemon.context import Context
from hlsp.daemon.service import Command, Sample, Service
from hlsp.daemon.te import TeService
from hlsp.daemon.timer import DeadlineTimer
from hlsp.errors import HlspError
from hlsp.events import Event
from hlsp.host.rsvp import RsvpSockets
from hlsp.mpls.entries import Link, Neighbor, Tunnel
from hlsp.mpls.stack import entries
from hlsp.net import Address
from hlsp.rsvp import saved, views
from hlsp.rsvp.channels import Shape
from hlsp.rsvp.egress import Termination
from hlsp.rsvp.head import Head
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.integrity import Authenticator
from hlsp.rsvp.speaker import Speaker
from hlsp.rsvp.transport import Packet
from hlsp.rsvp.upstream import PreviousHop

log = logging.getLogger(__name__)

CONTROL_CLASS = 6  # the traffic class of signalling inside an LSP
ROWS_AT_ONCE = 500  # before hellos have their turn
FAREWELL_PAUSE = 0.05  # lets the tears that ride in LSPs arrive before those LSPs are torn down


class RsvpService(Service):
    name = "rsvp"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.links_changed: Event[[]] = Event()
        self._state = context.state.file("rsvp", saved.Saved, saved.VERSION)
        self._sequence = context.state.file("rsvp-sequence", int, version=1)
        self._sockets = RsvpSockets(self._receive)
        self._running = False

    @property
    def links(self) -> Mapping[str, Head]:
        """The LSPs that start here, are links and are up."""
        return self._speaker.ingress.links

    @property
    def ports(self) -> Mapping[str, Shape]:
        """The link behind each LSP interface, whichever end this is."""
        links = self._speaker.lsr.links.by_id.values()
        return {link.port: link.shape for link in links if link.port}

    async def start(self) -> None:
        context, config = self.context, self.context.config
        left = self._state.load() or (saved.Saved() if context.restarted else None)
        if left is not None and not context.restarted:
            left.lsps.clear()  # their entries went with the machine, so none is worth waiting for
        self._speaker = speaker = Speaker(
            config,
            context.lfib,
            context.service(TeService).instances,
            context.routes.next_hops,
            context.now(),
            saved=left,
            authenticator=Authenticator(
                config.rsvp.integrity, reserved=self._sequence.load() or 0, reserve=self._reserve
            ),
        )
        self._timer = DeadlineTimer(lambda: speaker.next_deadline, self._advance)
        self._running = True
        context.host.interfaces.changed.subscribe(self._follow_interfaces)
        context.routes.changed.subscribe(self._follow_routes)
        context.service(TeService).instances.subscribe(self._timer.rearm)
        speaker.set_interfaces(context.host.interfaces, context.now())
        self.configure(config)

    def check(self, config: RouterConfig) -> None:
        self._speaker.check(config)

    def configure(self, config: RouterConfig) -> None:
        self._speaker.configure(config, self.context.now())
        self._listen()
        self._timer.rearm()

    def recovering(self) -> bool:
        return self._speaker.lsr.recovery.active and self._enabled

    async def stop(self, *, keep_forwarding: bool) -> None:
        self._running = False
        self._timer.close()
        self._sockets.close(keep_forwarding=keep_forwarding)
        if keep_forwarding:
            self._save()
            return
        self._state.clear()
        tears = self._speaker.farewell()
        self._send(packet for packet in tears if packet.labels)
        if any(packet.labels for packet in tears):
            await asyncio.sleep(FAREWELL_PAUSE)
        self._send(packet for packet in tears if not packet.labels)

    def commands(self) -> Mapping[str, Command]:
        return {
            "show lsp": self._show_lsps,
            "show links": lambda: list(views.links(self._speaker)),
            "show rsvp neighbors": lambda: list(views.neighbors(self._speaker)),
        }

    def status(self) -> Mapping[str, int]:
        census = views.census(self._speaker)
        return {
            "lsps_up": sum(count for (_, up), count in census.items() if up),
            "lsps_down": sum(count for (_, up), count in census.items() if not up),
            "links": len(self._speaker.lsr.links.by_id),
            "neighbors": len(self._speaker.lsr.transport.peers),
        }

    def counters(self) -> Counter[str]:
        return self._speaker.node.counters

    def metrics(self) -> Iterable[Sample]:
        for (role, up), count in views.census(self._speaker).items():
            labels = {"role": role, "state": "up" if up else "down"}
            yield Sample("rsvp_lsps", "RSVP LSPs", count, labels)
        for name, head in self._speaker.ingress.heads.items():
            up = head.nhlfe is not None
            yield Sample("rsvp_lsp_up", "Whether an LSP that starts here is up", up, {"name": name})
        for link in views.links(self._speaker):
            labels = {"link": str(link["name"])}
            yield Sample("rsvp_link_up", "Whether a link is up", link["state"] == "up", labels)
            if isinstance(rate := link["reserved"], int):
                yield Sample("rsvp_link_reserved_bps", "Bandwidth reserved on a link", rate, labels)

    def ingress_key(self, name: str) -> LspKey | None:
        head = self._speaker.ingress.heads.get(name)
        return None if head is None else head.active.lsp.key

    def advertised_label(self, key: LspKey) -> int | None:
        lsp = self._speaker.lsr.lsps.get(key)
        return lsp.upstream.label if lsp and isinstance(lsp.upstream, PreviousHop) else None

    def is_egress(self, key: LspKey) -> bool:
        lsp = self._speaker.lsr.lsps.get(key)
        return lsp is not None and isinstance(lsp.downstream, Termination)

    def way_upstream(self, key: LspKey) -> Link | None:
        """To that LSP's previous hop, by the way that its Resv takes."""
        lsp = self._speaker.lsr.lsps.get(key)
        if lsp is None or not isinstance(lsp.upstream, PreviousHop):
            return None
        peer = lsp.upstream.peer
        if peer.interface is None:
            return self.tunnel_to(peer.address)
        return Neighbor(peer.interface, peer.address)

    def tunnel_to(self, address: Address) -> Tunnel | None:
        """An LSP by which that router can be reached."""
        return self._speaker.tunnel_to(address)

    @property
    def _enabled(self) -> bool:
        return bool(self._speaker.lsr.links.wires)

    async def _show_lsps(self, name: str | None = None) -> list[views.Row]:
        rows = []
        for row in views.lsps(self._speaker, name):
            rows.append(row)
            if len(rows) % ROWS_AT_ONCE == 0:
                await asyncio.sleep(0)
        if name is not None and not rows:
            raise HlspError(f'no LSP at this router is named "{name}"')
        return rows

    def _listen(self) -> None:
        # What the kernel's MPLS table has popped comes in again by the loopback interface.
        names = [*self._speaker.lsr.links.wires, "lo", *self.context.lfib.ports]
        interfaces = self.context.host.interfaces
        self._sockets.listen(interfaces[n] for n in names if n in interfaces and self._enabled)

    def _follow_interfaces(self, *_: object) -> None:
        if self._running:
            self._speaker.set_interfaces(self.context.host.interfaces, self.context.now())
            self._listen()
            self._timer.rearm()

    def _follow_routes(self, *_: object) -> None:
        self._speaker.routes_changed(self.context.now())
        self._timer.rearm()

    def _receive(self, packets: list[bytes], interface: str) -> None:
        now = self.context.now()
        try:
            for packet in packets:
                self._speaker.receive(packet, interface, now)
            self._advance(now)
        finally:
            self._timer.rearm()

    def _advance(self, now: float) -> None:
        speaker = self._speaker
        packets = speaker.advance(now)
        self.context.commit()
        self._send(packets)
        if speaker.ingress.links_changed:
            speaker.ingress.links_changed = False
            self.links_changed.emit()
        if speaker.node.unsaved:
            self._save()

    def _send(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            stack = entries(packet.labels, CONTROL_CLASS)
            self.context.frames.send(packet.neighbor, packet.data, stack)

    def _save(self) -> None:
        self._state.save_soon(self._speaker.snapshot)

    def _reserve(self, sequence: int) -> None:
        try:
            self._sequence.save(sequence)
        except OSError as error:
            log.warning("%s cannot be saved: %s", self._sequence.path, error.strerror)
