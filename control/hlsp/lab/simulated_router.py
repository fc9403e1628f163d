"""One router of a simulation: what the daemon does around the RSVP core, with no machine."""

from __future__ import annotations

from random import Random
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from hlsp.config import loader
from hlsp.config.router import RouterConfig
from hlsp.lab.plan import Node
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner, Tables
from hlsp.mpls.lfib import Lfib
from hlsp.net import Address, Interface
from hlsp.rsvp import views
from hlsp.rsvp.saved import Saved
from hlsp.rsvp.speaker import Speaker
from hlsp.te.database import Instances, Source

if TYPE_CHECKING:
    from hlsp.lab.simulation import Simulation


class SimulatedRouter:
    def __init__(self, simulation: Simulation, node: Node) -> None:
        self.name = node.name
        self.config = simulation.configs.tables(node.name)  # `start` and `reload` read it
        self.interfaces = {"lo": Interface("lo", 1, addresses=tuple(node.loopbacks))}
        for index, end in enumerate(node.ends, 2):
            mtu = simulation.plan.links[end.link].spec.mtu
            self.interfaces[end.interface] = Interface(
                end.interface, index, True, mtu, end.addresses
            )
        self.routes = {
            route.prefix: [
                Neighbor(simulation.far_end(e).interface, e.address()) for e in route.via
            ]
            for route in node.routes
            if route.prefix.version == 4
        }
        self.lfib = Lfib(LabelAllocator(range(0)))
        self.running: Speaker | None = None
        self.wakes_at: float | None = None
        self._simulation = simulation
        self.saved: bytes | None = None
        self._sweep_due = False

    @property
    def speaker(self) -> Speaker:
        assert self.running is not None, f"{self.name} is not running"
        return self.running

    def start(self) -> None:
        simulation, config = self._simulation, self._validated()
        left, self.lfib = (
            _stale(self.lfib),
            Lfib(
                LabelAllocator(config.labels.dynamic),
                config.forwarding.prefixes,
                config.forwarding.links,
            ),
        )
        self.lfib.adopt(left)
        saved = None
        if self.saved is not None:
            saved = msgspec.json.decode(self.saved, type=Saved)
        self.teds = Instances(config.router_id)
        self._learn(config)
        self.running = Speaker(
            config,
            self.lfib,
            self.teds,
            self.next_hops,
            simulation.now,
            saved=saved,
            random=Random(simulation.random.random()),
        )
        self.speaker.set_interfaces(self.interfaces, simulation.now)
        self.speaker.configure(config, simulation.now)
        self._sweep_due = True
        simulation.flood()
        self.advance()

    def kill(self) -> None:
        """As SIGKILL: its tables go on forwarding."""
        self.saved = msgspec.json.encode(self.speaker.snapshot())
        self.running = None

    def stop(self) -> None:
        """As SIGTERM."""
        self._simulation.send(self, self.speaker.farewell())
        self.running, self.saved, self.lfib = None, None, Lfib(LabelAllocator(range(0)))

    def restart(self) -> None:
        self.kill()
        self.start()

    def reload(self) -> None:
        config = self._validated()
        self.speaker.check(config)
        self._learn(config)
        self.speaker.configure(config, self._simulation.now)
        self.advance()

    def set_carrier(self, interface: str, *, up: bool) -> None:
        self.interfaces[interface] = replace(self.interfaces[interface], up=up)
        if self.running is not None:
            self.running.set_interfaces(self.interfaces, self._simulation.now)
            self.running.routes_changed(self._simulation.now)
            self.advance()

    def receive(self, packet: bytes, interface: str) -> None:
        if self.running is not None:
            self.running.receive(packet, interface, self._simulation.now)
            self._simulation.wake(self, now=True)

    def advance(self) -> None:
        simulation, speaker = self._simulation, self.speaker
        packets = speaker.advance(simulation.now)
        if self._sweep_due and not speaker.lsr.recovery.active:
            self._sweep_due = False
            self.lfib.sweep(simulation.now)
        self.lfib.take_changes()
        simulation.send(self, packets)
        simulation.wake(self)

    def lsps(self, role: str | None = None) -> dict[str, views.Row]:
        """`show lsp` by name, for one role or all."""
        rows = views.lsps(self.speaker)
        return {str(row["name"]): row for row in rows if role in (None, row["role"])}

    def links(self) -> dict[str, views.Row]:
        return {str(row["name"]): row for row in views.links(self.speaker)}

    def _validated(self) -> RouterConfig:
        return loader.validate(self.config, RouterConfig, f"router {self.name}")

    def _learn(self, config: RouterConfig) -> None:
        self.teds.configure([igp.id for igp in config.igp] or [0])
        if config.igp and config.igp[0].database is not None:
            self.teds.default.learn(Source.FILE, self._simulation.physical_links)

    def next_hops(self, address: Address) -> list[Neighbor]:
        known = [(prefix, hops) for prefix, hops in self.routes.items() if address in prefix]
        hops = max(known, key=lambda item: item[0].length)[1] if known else []
        for name, interface in self.interfaces.items():
            if name != "lo" and interface.address_facing(address):
                hops = [Neighbor(name, address)]
        return [hop for hop in hops if self.interfaces[hop.interface].up]


def _stale(lfib: Lfib) -> Tables:
    """What a back end would read back: whole stacks, to neighbours."""

    def flat(entry: Entry) -> Entry | None:
        ways = [way for nhlfe in entry.nhlfes if (way := lfib.resolve_nhlfe(nhlfe))]
        nhlfes = tuple(Nhlfe(way.labels, way.neighbor, way.mtu) for way in ways)
        return Entry(nhlfes, Owner.STALE, port=entry.port) if ways or not entry.nhlfes else None

    return Tables(
        {name: replace(port, link=None) for name, port in lfib.ports.items()},
        {label: kept for label, entry in lfib.ilm.items() if (kept := flat(entry))},
        {prefix: kept for prefix, entry in lfib.ftn.items() if (kept := flat(entry))},
    )
