"""Receives RSVP beside the kernel's IP, which would need a route for each LSP that passes.

Each interface has a socket of its own, so a flood on one takes no room from the others.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

from hlsp.forwarding.rules import silence_unroutable_rsvp
from hlsp.host import netlink
from hlsp.host.filters import Instruction, attach_filter
from hlsp.host.frames import ETH_P_IP
from hlsp.net import Interface

log = logging.getLogger(__name__)

BATCH = 32  # packets from one interface before the others have their turn
RECEIVE_BUFFER = 1 << 22
IP_ROUTER_ALERT = 5

_PACKET_TYPE = 0xFFFFF004  # SKF_AD_PKTTYPE
_ONLY_RSVP: list[Instruction] = [
    (0x30, 0, 0, 9),
    (0x15, 0, 3, socket.IPPROTO_RSVP),
    (0x20, 0, 0, _PACKET_TYPE),
    (0x15, 0, 1, socket.PACKET_HOST),
    (0x06, 0, 0, 0xFFFF),
    (0x06, 0, 0, 0),
]
_NOTHING = _ONLY_RSVP[-1:]


class RsvpSockets:
    def __init__(self, receive: Callable[[list[bytes], str], None]) -> None:
        self._receive = receive
        self._open: dict[tuple[str, int], ExitStack] = {}

    def listen(self, interfaces: Iterable[Interface]) -> None:
        wanted = {(interface.name, interface.index) for interface in interfaces}
        if bool(wanted) != bool(self._open):
            silence_unroutable_rsvp(on=bool(wanted))
        for key in self._open.keys() - wanted:
            self._open.pop(key).close()
        for key in wanted - self._open.keys():
            try:
                self._open[key] = self._listen_on(key[0])
            except OSError as error:
                log.warning("RSVP cannot listen on %s: %s", key[0], error.strerror)

    def close(self, *, keep_forwarding: bool) -> None:
        for stack in self._open.values():
            stack.close()
        if self._open and not keep_forwarding:
            silence_unroutable_rsvp(on=False)
        self._open.clear()

    def _listen_on(self, name: str) -> ExitStack:
        with ExitStack() as stack:
            tap = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
            tap.setblocking(False)
            attach_filter(tap, _ONLY_RSVP)
            with suppress(PermissionError):
                tap.setsockopt(socket.SOL_SOCKET, netlink.SO_RCVBUFFORCE, RECEIVE_BUFFER)
            tap.bind((name, ETH_P_IP))

            # With this open, the kernel neither forwards a Path nor says "protocol unreachable".
            claim = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RSVP)
            stack.enter_context(claim)
            attach_filter(claim, _NOTHING)
            claim.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
            claim.setsockopt(socket.IPPROTO_IP, IP_ROUTER_ALERT, 1)

            loop = asyncio.get_running_loop()
            loop.add_reader(tap, self._read, tap, name)
            stack.callback(loop.remove_reader, tap)
            return stack.pop_all()

    def _read(self, tap: socket.socket, name: str) -> None:
        packets: list[bytes] = []
        with suppress(OSError):  # there is no more, or the interface has gone down
            while len(packets) < BATCH:
                packets.append(tap.recv(0xFFFF))
        self._receive(packets, name)
