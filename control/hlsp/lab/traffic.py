"""Traffic between two nodes of a lab: bulk TCP, and a numbered stream that counts its losses."""

from __future__ import annotations

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import groupby, pairwise
from typing import Self

from msgspec import Struct

from hlsp.lab.namespace import LabError, Namespace
from hlsp.lab.tap import SO_RCVBUFFORCE
from hlsp.net import Address

STREAM_MARK = b"hlsp stream "  # starts the payload of each packet of a stream
_LONGEST_STREAM = 120  # seconds; a stream that is forgotten stops by itself
_QUIET = 1.0  # a packet that is this many seconds late is lost


class Endpoint(Struct, frozen=True):
    namespace: Namespace
    address: Address

    def open(self, kind: socket.SocketKind) -> socket.socket:
        family = socket.AF_INET if self.address.version == 4 else socket.AF_INET6
        with self.namespace.entered():
            opened = socket.socket(family, kind)
        opened.bind((str(self.address), 0))
        return opened


def transfer(source: Endpoint, target: Endpoint, size: int, timeout: float) -> float:
    """Send random bytes over TCP and check that they arrive. Returns bits a second."""
    data = os.urandom(size)
    what = f"TCP from {source.address} to {target.address}"
    with (
        ThreadPoolExecutor(1) as pool,
        target.open(socket.SOCK_STREAM) as server,
        source.open(socket.SOCK_STREAM) as client,
    ):
        server.listen()
        server.settimeout(timeout)
        client.settimeout(timeout)
        try:
            client.connect(server.getsockname())
            with server.accept()[0] as accepted, accepted.makefile("rb") as incoming:
                accepted.settimeout(timeout)
                start = time.perf_counter()
                pool.submit(client.sendall, data)
                received = incoming.read(size)
                elapsed = time.perf_counter() - start
        except OSError as error:
            raise LabError(f"{what}: {error}") from None
    if received != data:
        raise LabError(f"{what}: the bytes that arrived are not those that were sent")
    return 8 * size / elapsed


class Stream:
    """Numbered UDP packets at a steady rate, sent while the `with` block runs.

    Entering returns once the first has arrived, and counting starts from that one.
    """

    def __init__(self, source: Endpoint, target: Endpoint, rate: int, tos: int = 0) -> None:
        self._rate = rate
        self._sender = source.open(socket.SOCK_DGRAM)
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
        if source.address.version == 6:
            self._sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, tos)
        self._receiver = target.open(socket.SOCK_DGRAM)
        self._receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._sent_at: list[float] = []
        self._arrived: list[int] = []

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            self.flow(1)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        while self._arrived[-1:] != [len(self._sent_at) - 1] and self._receive(_QUIET):
            pass
        self._sender.close()
        self._receiver.close()

    def flow(self, packets: int = 200, timeout: float = 30) -> None:
        """Wait until this many packets, of those sent from now on, have arrived."""
        first = len(self._sent_at)
        deadline = time.monotonic() + timeout
        while packets:
            if not self._receive(deadline - time.monotonic()):
                raise LabError(f"the stream did not flow within {timeout:g} s")
            packets -= self._arrived[-1] >= first

    @property
    def sent(self) -> int:
        return len(self._sent_at) - self._arrived[0]

    @property
    def lost(self) -> int:
        return sum(len(gap) for gap in self._gaps())

    @property
    def reordered(self) -> int:
        """How many packets came twice, or after a later one."""
        return sum(later <= earlier for earlier, later in pairwise(self._arrived))

    @property
    def outage(self) -> float:
        """The longest time, in seconds, for which every packet that was sent was lost."""
        times = [*self._sent_at, self._sent_at[-1] + 1 / self._rate]
        return max((times[gap[-1] + 1] - times[gap[0]] for gap in self._gaps()), default=0.0)

    def _gaps(self) -> list[list[int]]:
        runs = groupby(range(self._arrived[0], len(self._sent_at)), set(self._arrived).__contains__)
        return [list(numbers) for arrived, numbers in runs if not arrived]

    def _send(self) -> None:
        target = self._receiver.getsockname()
        start = time.monotonic()
        for number in range(self._rate * _LONGEST_STREAM):
            if self._stop.wait(start + number / self._rate - time.monotonic()):
                return
            self._sent_at.append(time.monotonic())
            with suppress(OSError):  # a packet with no route is lost like any other
                self._sender.sendto(STREAM_MARK + number.to_bytes(4), target)

    def _receive(self, timeout: float) -> bool:
        self._receiver.settimeout(max(timeout, 0.001))
        try:
            self._arrived.append(int.from_bytes(self._receiver.recv(64)[-4:]))
        except TimeoutError:
            return False
        return True
