"""Hears LSP ping, labelled or not, which the kernel would drop as martian or unroutable.

A packet socket sees what XDP passes up, and what the kernel's MPLS table is about to handle, so
it serves both back ends. A filter in the kernel keeps all other traffic from the daemon.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct

from hlsp.host.filters import Instruction, attach_filter
from hlsp.host.frames import ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS_UC
from hlsp.oam.wire.echo import PORT

MAX_LABELS = 32
BATCH = 32  # frames read before other work has a turn

# Classic BPF. A is the accumulator, and X the offset of the header in hand.
_BYTE, _BYTE_AT_X, _HALF_AT_X, _LOAD, _SET_X, _A_TO_X = 0x30, 0x50, 0x48, 0x00, 0x01, 0x07
_ADD_X, _AND, _SHIFT_LEFT, _SHIFT_RIGHT = 0x0C, 0x54, 0x64, 0x74
_JUMP, _IF_EQUAL, _IF_SET, _RETURN = 0x05, 0x15, 0x45, 0x06

_MATCH_PORT: list[Instruction] = [
    (_BYTE_AT_X, 0, 0, 0),
    (_SHIFT_RIGHT, 0, 0, 4),
    (_IF_EQUAL, 6, 0, 6),
    # IPv4: UDP, after a header of any length
    (_BYTE_AT_X, 0, 0, 9),
    (_IF_EQUAL, 0, 17, socket.IPPROTO_UDP),
    (_BYTE_AT_X, 0, 0, 0),
    (_AND, 0, 0, 0x0F),
    (_SHIFT_LEFT, 0, 0, 2),
    (_JUMP, 0, 0, 6),
    # IPv6: UDP, or the eight bytes of a router alert first
    (_BYTE_AT_X, 0, 0, 6),
    (_IF_EQUAL, 0, 2, socket.IPPROTO_UDP),
    (_LOAD, 0, 0, 40),
    (_JUMP, 0, 0, 2),
    (_IF_EQUAL, 0, 8, socket.IPPROTO_HOPOPTS),
    (_LOAD, 0, 0, 48),
    # either port
    (_ADD_X, 0, 0, 0),
    (_A_TO_X, 0, 0, 0),
    (_HALF_AT_X, 0, 0, 0),
    (_IF_EQUAL, 2, 0, PORT),
    (_HALF_AT_X, 0, 0, 2),
    (_IF_EQUAL, 0, 1, PORT),
    (_RETURN, 0, 0, 0xFFFF),
    (_RETURN, 0, 0, 0),
]


def _filter(labelled: bool) -> list[Instruction]:
    if not labelled:
        return [(_SET_X, 0, 0, 0), *_MATCH_PORT]
    program: list[Instruction] = []
    for depth in range(1, MAX_LABELS + 1):  # classic BPF has no loops
        program += [
            (_BYTE, 0, 0, 4 * depth - 2),
            (_IF_SET, 0, 2, 1),
            (_SET_X, 0, 0, 4 * depth),
            (_JUMP, 0, 0, 4 * (MAX_LABELS - depth) + 1),
        ]
    return [*program, (_RETURN, 0, 0, 0), *_MATCH_PORT]


class Sender(Struct, frozen=True):
    """Whoever put a frame on the link."""

    interface: str
    mac: bytes


class EchoTap:
    def __init__(self, receive: Callable[[Sender, bool, bytes], None]) -> None:
        """`receive` is told whether the packet is labelled."""
        self._receive = receive
        self._sockets = [_open(ethertype) for ethertype in (ETH_P_MPLS_UC, ETH_P_IP, ETH_P_IPV6)]
        for sock in self._sockets:
            asyncio.get_running_loop().add_reader(sock, self._read, sock)

    def send_back(self, sender: Sender, packet: bytes) -> None:
        ethertype = ETH_P_IPV6 if packet[0] >> 4 == 6 else ETH_P_IP
        with suppress(OSError):  # the requester sees silence, as for any other loss
            self._sockets[0].sendto(packet, (sender.interface, ethertype, 0, 0, sender.mac))

    def close(self) -> None:
        for sock in self._sockets:
            asyncio.get_running_loop().remove_reader(sock)
            sock.close()

    def _read(self, sock: socket.socket) -> None:
        for _ in range(BATCH):
            try:
                data, (interface, ethertype, kind, _, mac) = sock.recvfrom(0xFFFF)
            except OSError:
                return
            if kind == socket.PACKET_HOST:
                self._receive(Sender(interface, mac), ethertype == ETH_P_MPLS_UC, data)


def _open(ethertype: int) -> socket.socket:
    return open_filtered(ethertype, _filter(labelled=ethertype == ETH_P_MPLS_UC))


def open_filtered(ethertype: int, program: list[Instruction]) -> socket.socket:
    """A packet socket on every interface, for the frames that a classic BPF program accepts."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ethertype))
    sock.setblocking(False)
    attach_filter(sock, program)
    return sock
