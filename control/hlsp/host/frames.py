"""Sends the daemon's own packets to a neighbour, beneath any labels, whatever the routes say."""

import asyncio
import errno
import socket
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from hlsp.host.interfaces import Interfaces
from hlsp.host.neighbors import Neighbors
from hlsp.mpls.entries import Neighbor
from hlsp.mpls.stack import StackEntry, encode

ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS_UC = 0x0800, 0x86DD, 0x8847
SO_SNDBUFFORCE = 32
TC_PRIO_CONTROL = 7

SEND_BUFFER = 1 << 22
MAX_WAIT = 3.0  # as long as the kernel tries to resolve a neighbour
MAX_WAITING_NEIGHBORS = 256
MAX_WAITING_FRAMES = 1024  # for each neighbour


class Frames:
    def __init__(self, interfaces: Interfaces, neighbors: Neighbors) -> None:
        self.drops: Counter[str] = Counter()
        self._interfaces = interfaces
        self._neighbors = neighbors
        self._waiting: dict[Neighbor, tuple[list[tuple[int, bytes]], asyncio.TimerHandle]] = {}
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)  # receives nothing
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, TC_PRIO_CONTROL)
        with suppress(PermissionError):
            self._socket.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER)
        neighbors.changed.subscribe(self._resolved)

    def send(self, neighbor: Neighbor, packet: bytes, stack: Sequence[StackEntry] = ()) -> None:
        """Send a whole IP packet. It never blocks or raises: what cannot go counts in `drops`."""
        if stack:
            ethertype, packet = ETH_P_MPLS_UC, encode(stack) + packet
        else:
            ethertype = ETH_P_IPV6 if packet[0] >> 4 == 6 else ETH_P_IP
        self._neighbors.use(neighbor)
        if (mac := self._neighbors.mac(neighbor)) is not None:
            self._transmit(neighbor.interface, mac, ethertype, packet)
        else:
            self._wait(neighbor, ethertype, packet)

    def close(self) -> None:
        for _, timer in self._waiting.values():
            timer.cancel()
        self._socket.close()

    def _transmit(self, interface: str, mac: bytes, ethertype: int, payload: bytes) -> None:
        try:
            self._socket.sendto(payload, (interface, ethertype, 0, 0, mac))
        except OSError as error:
            self.drops[_CAUSES.get(error.errno or 0, "interface_down")] += 1

    def _wait(self, neighbor: Neighbor, ethertype: int, payload: bytes) -> None:
        if neighbor not in self._waiting and len(self._waiting) < MAX_WAITING_NEIGHBORS:
            timer = asyncio.get_running_loop().call_later(MAX_WAIT, self._give_up, neighbor)
            self._waiting[neighbor] = [], timer
        if neighbor in self._waiting and len(self._waiting[neighbor][0]) < MAX_WAITING_FRAMES:
            self._waiting[neighbor][0].append((ethertype, payload))
        else:
            self.drops["unresolved"] += 1

    def _give_up(self, neighbor: Neighbor) -> None:
        frames, _ = self._waiting.pop(neighbor)
        self.drops["unresolved"] += len(frames)

    def _resolved(self, neighbor: Neighbor, mac: bytes | None) -> None:
        if mac is not None and neighbor in self._waiting:
            frames, timer = self._waiting.pop(neighbor)
            timer.cancel()
            for ethertype, payload in frames:
                self._transmit(neighbor.interface, mac, ethertype, payload)


_CAUSES = {errno.EMSGSIZE: "too_big", errno.EAGAIN: "queue_full", errno.ENOBUFS: "queue_full"}
