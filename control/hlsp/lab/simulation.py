"""A lab in memory: the real RSVP cores of a topology's routers, on a fake clock.

Messages cross the links as IP packets, and those inside LSPs are switched by each router's LFIB,
so signalling works only where forwarding does. A run depends on nothing but its seed.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from ipaddress import IPv4Address
from itertools import count
from pathlib import Path
from random import Random
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from hlsp.config import loader
from hlsp.config.te import TedFile
from hlsp.lab import topology
from hlsp.lab.configs import Configs
from hlsp.lab.plan import End, Plan
from hlsp.lab.simulated_router import SimulatedRouter
from hlsp.mpls.entries import Resolved
from hlsp.mpls.stack import FIRST_UNRESERVED, Stack
from hlsp.net import Address, Prefix
from hlsp.rsvp import views
from hlsp.rsvp.transport import Packet
from hlsp.te.database import Source, TeLink

LATENCY = 0.001
FLOODING_DELAY = 0.1
MAX_HOPS = 255


class Trace(Struct):
    """Where a packet went: each link with the stack on it, and the router that took it."""

    hops: list[tuple[str, Stack]]
    end: str | None = None  # None if it was dropped
    interface: str = ""


class Simulation:
    """`source` and `changes` are as for `topology.load`."""

    def __init__(
        self,
        source: str | Path | Mapping[str, Any],
        *,
        seed: int = 0,
        start: bool = True,
        **changes: Any,
    ) -> None:
        self.plan = Plan(topology.load(source, **changes))
        self.configs = Configs(self.plan)
        self.physical_links = loader.validate(self.configs.ted(), TedFile, "ted").links()
        self.random = Random(seed)
        self.now = 0.0
        self.loss = 0.0  # of the packets that carry signalling
        self.jitter = 0.0  # the most seconds that one is held back, which reorders them
        self.flooding = False  # whether advertised links reach every router, as by an IGP
        self.watch: Callable[[str, Packet], Packet | None] = lambda _, packet: packet  # or alter
        self._cut: set[str] = set()
        self._ends = {
            (e.node, e.interface): e for link in self.plan.links.values() for e in link.ends
        }
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._flooded: list[int] = []
        self.routers = {n.name: SimulatedRouter(self, n) for n in self.plan.routers if n.runs_hlsp}
        for router in self.routers.values() if start else ():
            router.start()

    def __getitem__(self, name: str) -> SimulatedRouter:
        return self.routers[name]

    def address(self, node: str, toward: str | None = None) -> Address:
        return (self.plan.node(node) if toward is None else self.plan.end(node, toward)).address()

    def far_end(self, end: End) -> End:
        return self.plan.links[end.link].end(end.peer)

    def run(self, seconds: float, each_step: Callable[[], object] = lambda: None) -> None:
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, event = heapq.heappop(self._events)
            event()
            each_step()
        self.now = end

    def run_until(
        self, condition: Callable[[], object], limit: float = 60, step: float = 0.1
    ) -> bool:
        end = self.now + limit
        while not condition() and self.now < end:
            self.run(step)
        return bool(condition())

    def lsps(self) -> dict[str, views.Row]:
        """Every LSP by name, as its ingress shows it."""
        return {n: row for router in self._running() for n, row in router.lsps("ingress").items()}

    def all_up(self) -> bool:
        heads = (head for each in self._running() for head in each.speaker.ingress.heads.values())
        return all(head.nhlfe is not None for head in heads)

    def cut(self, link: str, *, silently: bool = False) -> None:
        self._cut.add(self.plan.link(link).name)
        if not silently:
            self._set_carrier(link, up=False)

    def repair(self, link: str) -> None:
        self._cut.discard(self.plan.link(link).name)
        self._set_carrier(link, up=True)

    def trace(self, source: str, target: str, choice: int = 0) -> Trace:
        """A packet to a node's address. `choice` is which of several next hops it takes."""
        lfib, address = self[source].lfib, self.address(target)
        prefixes = (Prefix.of(address, length) for length in range(32, -1, -1))
        entry = next((lfib.ftn[prefix] for prefix in prefixes if prefix in lfib.ftn), None)
        way = lfib.resolve_nhlfe(entry.nhlfes[choice]) if entry else None
        return Trace([]) if way is None else self.carry(source, way)

    def carry(self, source: str, way: Resolved) -> Trace:
        """Switch a packet from router to router until it has no label left."""
        trace = Trace([])
        for _ in range(MAX_HOPS):
            near = self._ends[source, way.neighbor.interface]
            far, stack = self.far_end(near), way.labels
            if near.link in self._cut or way.neighbor.address != far.address():
                break
            trace.hops.append((near.link, stack))
            source, onward = far.node, None
            while stack and onward is None:
                label, stack = stack[0], stack[1:]
                if label < FIRST_UNRESERVED:
                    continue
                lfib = self[source].lfib
                if (entry := lfib.ilm.get(label)) is None:
                    return trace
                if entry.nhlfes and (onward := lfib.resolve_nhlfe(entry.nhlfes[0])) is None:
                    return trace
            if onward is None:
                trace.end, trace.interface = source, far.interface
                break
            way = replace(onward, labels=onward.labels + stack)
        return trace

    def send(self, sender: SimulatedRouter, packets: list[Packet]) -> None:
        for original in packets:
            packet = self.watch(sender.name, original)
            if packet is None or (self.loss and self.random.random() < self.loss):
                continue
            trace = self._route(sender.name, packet)
            if trace.end in self.routers:
                delay = LATENCY * len(trace.hops) + self.jitter * self.random.random()
                self._later(delay, partial(self[trace.end].receive, packet.data, trace.interface))
        if self.flooding:
            self.flood()

    def wake(self, router: SimulatedRouter, *, now: bool = False) -> None:
        deadline = self.now if now else router.speaker.next_deadline
        if deadline is None or (router.wakes_at is not None and router.wakes_at <= deadline):
            return
        router.wakes_at = when = max(deadline, self.now)

        def ring() -> None:
            if router.wakes_at == when:
                router.wakes_at = None
                if router.running is not None:
                    router.advance()

        heapq.heappush(self._events, (when, next(self._order), ring))

    def flood(self) -> None:
        versions = [ted.version for router in self._running() for ted in router.teds]
        if self.flooding and versions != self._flooded:
            self._flooded = versions
            self._later(FLOODING_DELAY, self._tell_all)

    def _tell_all(self) -> None:
        announced: dict[int, list[TeLink]] = {}
        for router in self._running():
            for ted in router.teds:
                announced.setdefault(ted.instance, []).extend(ted.announced.values())
        for router in self._running():
            router.speaker.node.clock.now = self.now
            for ted in router.teds:
                ted.learn(Source.OSPF, announced[ted.instance])
            self.wake(router, now=True)

    def _route(self, source: str, packet: Packet) -> Trace:
        """Without router alert, a packet goes on by the IP routes to its destination."""
        trace = self.carry(source, Resolved(packet.neighbor, packet.labels))
        if packet.data[0] != 0x45:
            return trace
        destination = IPv4Address(packet.data[16:20])
        while trace.end in self.routers and len(trace.hops) < MAX_HOPS:
            router = self[trace.end]
            if any(
                own.ip == destination for i in router.interfaces.values() for own in i.addresses
            ):
                break
            hops = router.next_hops(destination)
            onward = self.carry(router.name, Resolved(hops[0])) if hops else Trace([])
            trace = Trace(trace.hops + onward.hops, onward.end, onward.interface)
        return trace

    def _set_carrier(self, link: str, *, up: bool) -> None:
        for end in self.plan.link(link).ends:
            if end.node in self.routers:
                self[end.node].set_carrier(end.interface, up=up)

    def _running(self) -> Iterator[SimulatedRouter]:
        return (router for router in self.routers.values() if router.running is not None)

    def _later(self, delay: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self.now + delay, next(self._order), event))
