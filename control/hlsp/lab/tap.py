"""Frames as they cross a link, seen from outside both of its routers."""

from __future__ import annotations

import socket
import struct
from pathlib import Path
from typing import Any, Self

from msgspec import Struct

from hlsp.lab.namespace import Namespace
from hlsp.mpls import stack
from hlsp.mpls.stack import Stack, StackEntry

SO_RCVBUFFORCE = 33
_SO_TIMESTAMP = 29
_SOL_PACKET = 263
_PACKET_IGNORE_OUTGOING = 23
_ETH_P_ALL = 3
_ETHERTYPE_MPLS = b"\x88\x47"
_BUFFER = 64 << 20  # frames wait in the kernel until they are asked for
_TIMEVAL = struct.Struct("ll")


class Frame(Struct, frozen=True):
    time: float
    sender: str
    data: bytes

    @property
    def stack(self) -> list[StackEntry]:
        return stack.decode(self.data[14:])[0] if self.data[12:14] == _ETHERTYPE_MPLS else []

    @property
    def labels(self) -> Stack:
        return tuple(entry.label for entry in self.stack)

    @property
    def payload(self) -> bytes:
        """What lies beneath the Ethernet header and any labels."""
        return self.data[14 + stack.ENTRY_SIZE * len(self.stack) :]

    def dissect(self) -> Any:
        """The payload as a scapy packet: IP, IPv6, or raw bytes."""
        from scapy.layers.inet import IP
        from scapy.layers.inet6 import IPv6
        from scapy.packet import Raw

        layers: dict[int, Any] = {4: IP, 6: IPv6}
        return layers.get(self.payload[0] >> 4, Raw)(self.payload)


class Tap:
    """Records both directions of a link from the moment that it is made."""

    def __init__(self, wires: Namespace, ports: dict[str, str]) -> None:
        self._frames: list[Frame] = []
        with wires.entered():
            self._sockets = {sender: _listen(port) for sender, port in ports.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._collect()
        for listener in self._sockets.values():
            listener.close()
        self._sockets.clear()

    def frames(self, sender: str | None = None, containing: bytes = b"") -> list[Frame]:
        """Every frame so far, or only those from one node, or those that hold given bytes."""
        self._collect()
        return [f for f in self._frames if sender in (None, f.sender) and containing in f.data]

    def write(self, path: Path) -> None:
        from scapy.utils import RawPcapWriter

        with RawPcapWriter(str(path), linktype=1, snaplen=1 << 18) as writer:
            writer.write_header(None)
            for frame in self.frames():
                seconds, microseconds = divmod(round(frame.time * 1e6), 10**6)
                writer.write_packet(frame.data, sec=seconds, usec=microseconds)

    def _collect(self) -> None:
        for sender, listener in self._sockets.items():
            while True:
                try:
                    data, notes, _, _ = listener.recvmsg(1 << 17, socket.CMSG_SPACE(_TIMEVAL.size))
                except BlockingIOError:
                    break
                except OSError:  # the link was cut, which is reported once
                    continue
                seconds, microseconds = _TIMEVAL.unpack(notes[0][2])
                self._frames.append(Frame(seconds + microseconds / 1e6, sender, data))
        self._frames.sort(key=lambda frame: frame.time)


def _listen(port: str) -> socket.socket:
    listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    listener.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _BUFFER)
    listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    listener.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    listener.bind((port, _ETH_P_ALL))
    return listener
