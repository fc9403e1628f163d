"""Takes the packets that XDP could not finish to the slow path.

Whatever goes on from there is sent into the local interface, so the program forwards it as usual.
"""

import asyncio
import socket
from contextlib import suppress
from functools import partial

from hlsp.forwarding.slow_path import Labels, SlowPath
from hlsp.forwarding.xdp.bpf import Ring
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import REPORT, Outcome, Role
from hlsp.forwarding.xdp.pairs import LOCAL
from hlsp.host.frames import ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS_UC
from hlsp.host.interfaces import Interfaces
from hlsp.mpls import stack
from hlsp.oam.icmp import is_lsp_ping

BATCH = 32  # packets handled before signalling has a turn

_ETH_P_8021Q = 0x8100


class Punts:
    def __init__(self, forwarder: Forwarder, interfaces: Interfaces, slow_path: SlowPath) -> None:
        self._interfaces = interfaces
        self._slow_path = slow_path
        self._map = forwarder.maps["punts"]
        self._ring = Ring(self._map)
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0)
        asyncio.get_running_loop().add_reader(self._map.descriptor, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._map.descriptor)
        self._ring.close()
        self._socket.close()

    def _read(self) -> None:
        for report in self._ring.read(BATCH):
            _, index, mtu, cause, role = REPORT.unpack_from(report)
            if (arrival := self._interfaces.by_index(index)) is None:
                continue
            labels, packet = _split(report[REPORT.size :])
            switch = partial(self._switch, arrival.name if role == Role.PORT else LOCAL)
            if cause == Outcome.PUNT_TTL_EXPIRED:
                self._slow_path.expired(arrival, labels, packet, switch)
            elif cause == Outcome.PUNT_TOO_BIG:
                self._slow_path.too_big(arrival, labels, packet, mtu, switch)
            elif not is_lsp_ping(packet):  # a router alert, and none of this router's business
                switch(labels, packet)

    def _switch(self, door: str, labels: Labels, packet: bytes) -> None:
        if interface := self._interfaces.get(door):
            bare = ETH_P_IPV6 if packet[0] >> 4 == 6 else ETH_P_IP
            address = door, ETH_P_MPLS_UC if labels else bare, 0, 0, interface.mac
            with suppress(OSError):  # it is down, or its queue is full
                self._socket.sendto(stack.encode(labels) + packet, address)


def _split(frame: bytes) -> tuple[Labels, bytes]:
    start = 18 if int.from_bytes(frame[12:14]) == _ETH_P_8021Q else 14
    is_labelled = int.from_bytes(frame[start - 2 : start]) == ETH_P_MPLS_UC
    return stack.decode(frame[start:]) if is_labelled else ([], frame[start:])
