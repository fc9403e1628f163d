"""A veth pair as a ring: what is sent out of one end comes in at the other, and is forwarded out.

A packet sent with TTL 255 makes 254 hops, so the sender costs next to nothing. In a batched ring,
the receiving end has a NAPI thread on the sender's core, and a burst is queued before it runs. Both
have real-time priority, for a fraction of a second, so other processes do not blur the figures.
"""

import ctypes
import os
import socket
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from threading import Barrier

from hlsp.bench.forwarding.frames import RING_OUT, TTL
from hlsp.errors import HlspError
from hlsp.forwarding.xdp import devices
from hlsp.host.frames import SO_SNDBUFFORCE
from hlsp.lab.namespace import Namespace, run
from hlsp.lab.wiring import prepare_for_xdp
from hlsp.mpls.entries import Neighbor

BURST = 128
HOPS = TTL - 1
SETTLE = 5.0  # seconds for a burst's last hops, on the slowest machine

Bursts = Iterator[Sequence[bytes]]

_sched_yield = ctypes.CDLL(None).sched_yield  # Python's own keeps the interpreter's lock


class Ring:
    """Make it from inside its namespace."""

    def __init__(self, namespace: Namespace, number: int, core: int, *, is_batched: bool) -> None:
        stem = f"r{os.getpid() % 10**6}.{number}"  # the NAPI thread is found by this name
        self.inward, self.outward = f"{stem}i", f"{stem}o"
        self.out_index, self.in_index = RING_OUT + 2 * number, RING_OUT + 2 * number + 1
        self.macs = bytes((2, 0, 0, 0, number, 1, 2, 0, 0, 0, number, 2))
        self.neighbor = Neighbor(self.outward, IPv4Address("203.0.113.2") + 4 * number)
        self.core = core
        self._is_batched = is_batched
        self._namespace = namespace
        in_mac, out_mac = self.macs[:6].hex(":"), self.macs[6:].hex(":")
        namespace.ip(
            [
                f"link add name {self.outward} index {self.out_index} address {out_mac} "
                f"type veth peer name {self.inward} index {self.in_index} address {in_mac}",
                f"address add {self.neighbor.address - 1}/30 dev {self.outward}",
                f"link set dev {self.inward} up",
                f"link set dev {self.outward} up",
                f"neighbor add {self.neighbor.address} lladdr {in_mac} dev {self.outward}",
            ]
        )
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._socket.bind((self.outward, 0))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 1 << 22)
        self._statistics = Path("/proc/thread-self/net/dev").open("rb", buffering=0)  # noqa: SIM115
        if is_batched:
            self._start_napi_thread()

    def close(self) -> None:
        self._socket.close()
        self._statistics.close()

    def circulate(self, bursts: Bursts, seconds: float, start: Barrier) -> float:
        """Hops a second. It takes over the calling thread's core and priority."""
        _dedicate(0, self.core)
        arrivals, sent, spent = self._arrivals(), 0, 0.0
        start.wait()
        while spent < seconds:
            burst = next(bursts)
            began = time.perf_counter()
            for frame in burst:
                self._socket.send(frame)
            sent += len(burst)
            if self._is_batched:
                began = time.perf_counter()
            _sched_yield()  # which returns once the NAPI thread has nothing left
            ended = time.perf_counter()
            while (missing := arrivals + sent * TTL - self._arrivals()) > 0:
                if ended - began > SETTLE:
                    raise HlspError(f"the ring lost packets: {missing} hops of {sent * HOPS}")
                time.sleep(1e-4)  # so that ksoftirqd may finish them
                ended = time.perf_counter()
            spent += ended - began
        return sent * HOPS / spent

    def _arrivals(self) -> int:
        lines = os.pread(self._statistics.fileno(), 1 << 16, 0).decode().splitlines()
        rows = (line.replace(":", " ").split() for line in lines)
        return next(int(row[2]) for row in rows if row[0] == self.inward)

    def _start_napi_thread(self) -> None:
        prepare_for_xdp(self.inward)
        devices.ethtool(self.outward, devices.ETHTOOL_STXCSUM, 0)  # or a veth bypasses NAPI
        switch = f"/sys/class/net/{self.inward}/threaded"
        run(*self._namespace.command("tee", switch), stdin="1")
        for name in Path("/proc").glob("[0-9]*/comm"):
            with suppress(FileNotFoundError, ProcessLookupError):
                if name.read_text().startswith(f"napi/{self.inward}"):
                    _dedicate(int(name.parent.name), self.core)
                    return
        raise HlspError("the ring's NAPI thread cannot be seen from this container")


def measure(loads: Sequence[tuple[Ring, Bursts]], seconds: float) -> float:
    """The hops a second of all the rings together, each on its own core."""
    start = Barrier(len(loads), timeout=SETTLE)
    with ThreadPoolExecutor(len(loads)) as threads:
        rates = [threads.submit(ring.circulate, bursts, seconds, start) for ring, bursts in loads]
        return sum(rate.result() for rate in rates)


def _dedicate(thread: int, core: int) -> None:
    os.sched_setaffinity(thread, {core})
    try:
        os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(1))
    except PermissionError:
        os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
