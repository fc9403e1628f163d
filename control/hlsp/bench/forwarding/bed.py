"""Rings for the XDP back end, and for the kernel, which is spared the back end's routing rule."""

import itertools
import os
import random
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from ipaddress import IPv4Address
from pathlib import Path

from msgspec import Struct

from hlsp.bench.forwarding import frames
from hlsp.bench.forwarding.frames import FIRST_DESTINATION
from hlsp.bench.forwarding.ring import BURST, Bursts, Ring
from hlsp.config.daemon import LabelsConfig
from hlsp.config.router import RouterConfig
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.backend import XdpBackend
from hlsp.forwarding.xdp.bpf import Program
from hlsp.forwarding.xdp.layout import U32
from hlsp.host.machine import Host
from hlsp.lab import namespace
from hlsp.lab.namespace import Namespace
from hlsp.mpls.entries import Changes, Entry, Nhlfe, Owner, Resolved
from hlsp.mpls.stack import FIRST_UNRESERVED, Stack
from hlsp.net import Prefix

SWAPPED = (16, 17)  # one for each core
POPPED = (18, 19)
EXPANDED = 20  # to the two that are popped, and itself
FIRST_OF_MANY = 32
ONE_DESTINATION = 130_000  # beyond the many, as an offset from the first
KERNEL_DESTINATIONS = IPv4Address("198.51.100.1"), IPv4Address("198.51.100.2")

CHUNK = 50_000  # entries that are written at once

_SETTINGS = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/default/disable_ipv6": 1,
    "mpls/platform_labels": FIRST_OF_MANY,
}


class Load(Struct, frozen=True):
    """What circles a ring. With `choices`, each frame's last label is one of them, at random."""

    ring: Ring
    labels: Stack
    program: Program | None = None
    choices: Sequence[int] = ()
    destination: IPv4Address = FIRST_DESTINATION

    def bursts(self, sizes: Sequence[int]) -> Bursts:
        built = {
            n: frames.build(self.ring.macs, self.labels, n, self.destination) for n in {*sizes}
        }
        burst = [built[size] for size in itertools.islice(itertools.cycle(sizes), BURST)]
        if not self.choices:
            return itertools.repeat(burst)
        relabel, choose = frames.with_last_label, random.Random(0).choice
        return (
            [relabel(frame, self.labels, choose(self.choices)) for frame in burst]
            for _ in itertools.count()
        )


class Bed:
    def __init__(self, kernel_space: Namespace, rings: list[Ring], backend: XdpBackend) -> None:
        self.rings = rings[:2]  # for XDP, each on its own core if there are two
        self.kernel_rings = rings[2:]  # batched, and a packet at a time
        self.has_kernel_mpls = Path("/proc/sys/net/mpls").exists()
        self.hlsp = backend.forwarder.program
        self.write_times: dict[str, list[float]] = {"labels": [], "prefixes": []}  # an entry
        self._backend = backend
        self._attached = self.hlsp
        programs = frames.programs()
        self.floor, self.unlabel = programs["bench_floor"], programs["bench_unlabel"]
        self.control = programs["bench_control"]
        self._then = self.unlabel.maps()["then"]  # the kernel empties it once it is closed
        for place, program in enumerate((self.hlsp, self.floor)):
            self._then.put(U32.pack(place), U32.pack(program.descriptor))
        self._fill()
        self._route(kernel_space)

    def attach(self, program: Program) -> None:
        """To the first ring, so that every program is measured on the same devices."""
        if program is not self._attached:
            index = self.rings[0].in_index
            devices.replace_program(index, devices.Mode.NATIVE, self._attached, program)
            self._attached = program

    def pushed(self, destination: int) -> Stack:
        """The labels that bench_unlabel turns into that offset from the first destination."""
        return (*POPPED, FIRST_UNRESERVED + destination)

    def add_labels(self, count: int) -> Sequence[int]:
        """Each is swapped for the next of one random cycle through them all."""
        labels = range(FIRST_OF_MANY, FIRST_OF_MANY + count)
        for chunk in _cycle(labels):
            entries = {label: self._entry((following,)) for label, following in chunk}
            self._write("labels", Changes(labels=dict(entries)))
        return labels

    def add_prefixes(self, count: int) -> Sequence[int]:
        """Likewise, with one /31 to every three /32s. Returns the labels that lead to them."""
        offsets = [10 * (n // 8) + (0, 1, 2, 3, 4, 5, 6, 8)[n % 8] for n in range(count)]
        for chunk in _cycle(offsets):
            entries = {_prefix(offset): self._entry(self.pushed(after)) for offset, after in chunk}
            self._write("prefixes", Changes(prefixes=dict(entries)))
        return [self.pushed(offset)[-1] for offset in offsets]

    def _write(self, table: str, changes: Changes) -> None:
        began = time.thread_time()
        self._backend.apply(changes)
        count = len(changes.labels) + len(changes.prefixes)
        self.write_times[table].append((time.thread_time() - began) / count)

    def _entry(self, labels: Stack, ring: int = 0) -> Entry:
        return Entry((Nhlfe(labels, self.rings[ring].neighbor),), Owner.STATIC)

    def _fill(self) -> None:
        changes = Changes({ring.neighbor: Resolved(ring.neighbor) for ring in self.rings})
        changes.labels |= {label: self._entry((label,), n) for n, label in enumerate(SWAPPED)}
        changes.labels |= dict.fromkeys(POPPED, Entry((), Owner.STATIC))
        changes.labels[EXPANDED] = self._entry((*POPPED, EXPANDED))
        one = Prefix.of(FIRST_DESTINATION + ONE_DESTINATION)
        changes.prefixes[one] = self._entry(self.pushed(ONE_DESTINATION))
        self._backend.apply(changes)

    def _route(self, space: Namespace) -> None:
        for ring, address, label in zip(
            self.kernel_rings, KERNEL_DESTINATIONS, SWAPPED, strict=True
        ):
            space.ip([f"route add {address} via {ring.neighbor.address}"])
            if self.has_kernel_mpls:
                space.sysctl({f"mpls/conf/{ring.inward}/input": 1})
                swap = f"route add {label} as {label} via inet {ring.neighbor.address}"
                namespace.run("ip", "-netns", space.name, "-family", "mpls", *swap.split())


@asynccontextmanager
async def bed(labels: int) -> AsyncIterator[Bed]:
    """With room for that many labels. The calling thread is in the namespace meanwhile."""
    cores = sorted(os.sched_getaffinity(0))
    async with AsyncExitStack() as undo:
        space, kernel_space = (undo.enter_context(_namespace(name)) for name in ("xdp", "kernel"))
        undo.enter_context(space.entered())
        rings = [
            Ring(space, n, core, is_batched=True) for n, core in enumerate((cores[-1], cores[0]))
        ]
        with kernel_space.entered():
            rings += [Ring(kernel_space, n, cores[-1], is_batched=n == 2) for n in (2, 3)]
        for ring in rings:
            undo.callback(ring.close)
        host = Host()
        undo.callback(host.close)
        backend = XdpBackend(_config(rings[:2], labels), host)
        await backend.start()
        undo.push_async_callback(backend.stop, keep_forwarding=True)  # it goes with the namespace
        yield Bed(kernel_space, rings, backend)


@contextmanager
def _namespace(name: str) -> Iterator[Namespace]:
    space = Namespace(f"hlsp.bench-{os.getpid()}.{name}")
    namespace.run("ip", "netns", "add", space.name)
    try:
        space.sysctl(_SETTINGS)
        space.ip(["link set dev lo up"])
        yield space
    finally:
        namespace.remove([space])


def _config(rings: Iterable[Ring], labels: int) -> RouterConfig:
    return RouterConfig.model_validate(
        {
            "router_id": "203.0.113.1",
            "interface": [{"name": ring.inward} for ring in rings],
            "labels": {"last": max(FIRST_OF_MANY + labels, LabelsConfig().last)},
            "forwarding": {"punt_rate": 1, "xdp_mode": "native"},
        }
    )


def _prefix(offset: int) -> Prefix:
    return Prefix(4, int(FIRST_DESTINATION) + offset, 31 if offset % 10 >= 6 else 32)


def _cycle(keys: Sequence[int]) -> Iterable[Iterable[tuple[int, int]]]:
    """Each key with its successor in a random order, in chunks."""
    order = random.Random(0).sample(keys, len(keys))
    pairs = zip(order, order[1:] + order[:1], strict=True)
    return (itertools.islice(pairs, CHUNK) for _ in range(0, len(keys), CHUNK))
