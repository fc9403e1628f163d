"""One router's RSVP-TE, with no I/O.

Give it events, then call `advance`. Write the LFIB's changes before sending the packets that it
returns, so that a label is installed before it is advertised. Call again by `next_deadline`.
"""

from __future__ import annotations

from collections.abc import Mapping
from ipaddress import IPv4Address
from random import Random

from hlsp.clock import Timer
from hlsp.config.mesh import Mesh
from hlsp.config.router import RouterConfig
from hlsp.mpls.entries import Tunnel
from hlsp.mpls.lfib import Lfib
from hlsp.net import Address, Interface
from hlsp.rsvp.downstream import NextHop
from hlsp.rsvp.handlers import Handlers
from hlsp.rsvp.ingress import Ingress
from hlsp.rsvp.integrity import Authenticator
from hlsp.rsvp.lsr import Lsr
from hlsp.rsvp.node import NextHops, Node
from hlsp.rsvp.saved import Saved, SavedLsp, SavedStep, lsp_name
from hlsp.rsvp.transport import Packet
from hlsp.rsvp.upstream import PreviousHop
from hlsp.te.database import Instances
from hlsp.te.mesh import mesh_lsps, mesh_rules

SLICE = 512  # timers or parts in one call, so that hellos and other protocols keep their turns


class Speaker:
    def __init__(
        self,
        config: RouterConfig,
        lfib: Lfib,
        teds: Instances,
        next_hops: NextHops,
        now: float,
        *,
        saved: Saved | None = None,
        authenticator: Authenticator | None = None,
        random: Random | None = None,
    ) -> None:
        """`saved` is given after a restart, even if it is empty. Then call `configure`."""
        self.node = Node(config.router_id, lfib, teds, next_hops, now, random or Random())
        self.node.configure(config.rsvp)
        self._authenticator = authenticator or Authenticator(config.rsvp.integrity)
        self.lsr = Lsr(self.node, self._authenticator, saved)
        self.ingress = Ingress(self.lsr)
        self._config = config
        self._handlers = Handlers(self.lsr)
        self._interfaces: Mapping[str, Interface] = {}
        self._departed: tuple[Mesh, ...] = ()  # texts that other members may still follow
        self._departure = Timer(self.node.clock, self._end_departure)
        self._shapes: list[int] = []
        self.lsr.tails.name_is_free = lambda name: name not in self._interfaces
        teds.subscribe(self.node.agenda.wake)

    @property
    def next_deadline(self) -> float | None:
        return self.node.clock.now if self.node.agenda else self.node.clock.next_deadline

    def check(self, config: RouterConfig) -> None:
        self.ingress.check(config.lsp)

    def configure(self, config: RouterConfig, now: float) -> None:
        node, old, self._config = self.node, self._config, config
        node.clock.now = now
        node.configure(config.rsvp)
        self._authenticator.configure(config.rsvp.integrity)
        if old.mesh != config.mesh and old.mesh:
            self._departed += old.mesh
            self._departure.start(max(mesh.drain for mesh in old.mesh))
        self._set_policy()
        self.lsr.links.set_interfaces(config.interface, self._interfaces)
        self.ingress.configure(config.lsp + mesh_lsps(config.mesh, node.router_id, self._departed))
        if old.rsvp != config.rsvp:
            node.agenda.extend(self.lsr.lsps.values())
            node.agenda.extend(self.ingress.heads.values())
        node.agenda.extend(self.lsr.links.wires.values())  # the IGP instances may be new ones
        node.agenda.extend(self.lsr.links.by_id.values())
        node.agenda.wake()

    def set_interfaces(self, interfaces: Mapping[str, Interface], now: float) -> None:
        """All the machine's interfaces, whenever one has changed."""
        node, self._interfaces = self.node, interfaces
        node.clock.now = now
        addresses = {own.ip for each in interfaces.values() for own in each.addresses}
        moved = node.addresses ^ (addresses | {node.router_id})
        if moved:
            node.addresses ^= moved
            node.agenda.extend(
                lsp for key, lsp in self.lsr.lsps.items() if key.session.endpoint in moved
            )
        self.lsr.links.set_interfaces(self._config.interface, interfaces)
        node.agenda.wake()
        node.agenda.run(SLICE)  # a link that is up again by the next `advance` was still down

    def routes_changed(self, now: float) -> None:
        self.node.clock.now = now
        self.lsr.routing.routes_changed()

    def receive(self, packet: bytes, interface: str, now: float) -> None:
        """An IP packet of protocol 46, whatever it holds."""
        self.node.clock.now = now
        for peer, message in self.lsr.transport.receive(packet, interface):
            self._handlers.handle(peer, message)

    def advance(self, now: float) -> list[Packet]:
        node = self.node
        node.clock.now = now
        node.clock.run_due(SLICE)
        node.agenda.run(SLICE)
        if (shapes := [ted.shape for ted in node.teds]) != self._shapes:
            self._shapes = shapes
            self.ingress.reconsider()
        return self.lsr.transport.take()

    def tunnel_to(self, address: Address) -> Tunnel | None:
        """A control-plane LSP to that router, or else any LSP that is up and ends there."""
        if not isinstance(address, IPv4Address):
            return None
        if carrier := self.lsr.links.control_to(address, None, anyone=True):
            return carrier.tunnel
        heads = (head for head in self.ingress.heads.values() if head.config.to == address)
        plain = (head for head in heads if not (head.carrier and head.carrier.stitching))
        return next((head.tunnel for head in plain if head.nhlfe is not None), None)

    def farewell(self) -> list[Packet]:
        """The tears for every LSP, to send before stopping for good."""
        for lsp in self.lsr.lsps.values():
            for side in (lsp.downstream, lsp.upstream):
                if isinstance(side, NextHop | PreviousHop) and (tear := side.tear()):
                    side.peer.outbox.last_word(tear)
        return self.lsr.transport.take()

    def snapshot(self) -> Saved:
        self.node.unsaved = False
        saved = self.lsr.recovery.unclaimed()
        for key, lsp in self.lsr.lsps.items():
            if lsp.up:
                plan = tuple(map(SavedStep.of, lsp.plan.links)) if lsp.plan else ()
                saved.lsps[lsp_name(key)] = SavedLsp(lsp.inlet.label, lsp.back_inlet.label, plan)
        saved.heads = {name: head.snapshot() for name, head in self.ingress.heads.items()}
        saved.links |= self.lsr.tails.snapshot()
        return saved

    def _set_policy(self) -> None:
        policy = self._config.link_policy
        rules = policy.rule + mesh_rules(self._config.mesh + self._departed, self.node.router_id)
        self.lsr.tails.configure(policy.model_copy(update={"rule": rules}))

    def _end_departure(self) -> None:
        self._departed = ()
        self.configure(self._config, self.node.clock.now)
