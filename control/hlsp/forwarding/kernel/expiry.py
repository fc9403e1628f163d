"""The kernel drops an expired labelled packet in silence. A copy of it goes to the slow path."""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import suppress

from hlsp.forwarding.kernel import settings
from hlsp.forwarding.kernel.routes import Key
from hlsp.forwarding.slow_path import Labels, SlowPath
from hlsp.host.echo import open_filtered
from hlsp.host.filters import Instruction
from hlsp.host.frames import ETH_P_MPLS_UC
from hlsp.host.interfaces import Interfaces
from hlsp.ipv4 import DatagramError
from hlsp.mpls import stack
from hlsp.mpls.entries import Entry
from hlsp.mpls.stack import IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from hlsp.net import Interface
from hlsp.udp import decode_ip

BATCH = 32  # packets handled before signalling has a turn

_TOP_TTL_IS_SPENT: list[Instruction] = [
    (0x30, 0, 0, 3),  # load the fourth byte
    (0x25, 1, 0, 1),  # if it is above 1, skip the next
    (0x06, 0, 0, 0xFFFF),  # accept
    (0x06, 0, 0, 0),  # refuse
]


class Expiry:
    """Beyond `punt_rate` it stops reading, and so the kernel drops a flood at the socket."""

    def __init__(
        self, interfaces: Interfaces, ilm: Mapping[Key, Entry], slow_path: SlowPath
    ) -> None:
        self.count = 0
        self._interfaces = interfaces
        self._ilm = ilm
        self._slow_path = slow_path
        self._socket = open_filtered(ETH_P_MPLS_UC, _TOP_TTL_IS_SPENT)
        self._loop = asyncio.get_running_loop()
        self._resting = self._loop.call_soon(self._listen)

    def close(self) -> None:
        self._resting.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _listen(self) -> None:
        self._loop.add_reader(self._socket, self._read)

    def _read(self) -> None:
        read = 0
        with suppress(OSError):  # there are no more
            while read < BATCH:
                data, (name, _, kind, _, _) = self._socket.recvfrom(0xFFFF)
                read += 1
                arrival = self._interfaces.get(name)
                if arrival and kind == socket.PACKET_HOST and settings.takes_labels(name):
                    with suppress(ValueError, DatagramError):  # it has no bottom, or is not IP
                        self._handle(arrival, *stack.decode(data))
        self._loop.remove_reader(self._socket)
        rest = read / self._slow_path.config.forwarding.punt_rate
        self._resting = self._loop.call_later(rest, self._listen)

    def _handle(self, arrival: Interface, labels: Labels, packet: bytes) -> None:
        self.count += 1
        ends_here = all(self._is_popped(entry.label) for entry in labels)
        if ends_here and self._interfaces.is_local(decode_ip(packet).destination):
            # It has arrived, but the kernel wants a hop's worth of TTL for each pop.
            self._switch(stack.entries((entry.label for entry in labels), ttl=2), packet)
        else:
            self._slow_path.expired(arrival, labels, packet, self._switch)

    def _is_popped(self, label: int) -> bool:
        if (entry := self._ilm.get(label)) is None:
            return label in (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL)
        return not entry.nhlfes

    def _switch(self, labels: Labels, packet: bytes) -> None:
        with suppress(OSError):
            self._socket.sendto(
                stack.encode(labels) + packet, ("lo", ETH_P_MPLS_UC, 0, 0, bytes(6))
            )
