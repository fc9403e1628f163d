"""The UDP sockets of LDP discovery.

Each interface has its own, so a flood on one fills no other's queue, and the kernel's limit on one
socket's multicast groups does not apply.
"""

import asyncio
import socket
import struct
import sys
from collections import Counter
from collections.abc import Callable
from ipaddress import ip_address

from hlsp.ipv4 import NETWORK_CONTROL
from hlsp.ldp.wire.pdu import PORT
from hlsp.net import Address, Interface

ALL_ROUTERS = {4: "224.0.0.2", 6: "ff02::2"}
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
MAX_TTL = 255
BATCH = 64  # datagrams read before the event loop has its turn

_IP_PKTINFO, _IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 8, 49, 29
_MREQN = struct.Struct("=4s4xi")  # group, interface
_IPV6_MREQ = _IPV6_PKTINFO = struct.Struct("=16si")  # address, interface
_PKTINFO = struct.Struct("=4x4s4x")  # source

Receive = Callable[[str | None, Address, bytes], None]


def open_socket(version: int, kind: socket.SocketKind) -> socket.socket:
    """What LDP sends has the precedence of routing, and the TTL that GTSM asks for."""
    opened = socket.socket(FAMILIES[version], kind | socket.SOCK_NONBLOCK)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if version == 4:
        opened.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, NETWORK_CONTROL)
        opened.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, MAX_TTL)
    else:
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, NETWORK_CONTROL)
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, MAX_TTL)
    return opened


class HelloSocket:
    """For the link Hellos of `interface` or, with none, for all targeted Hellos."""

    def __init__(
        self, version: int, interface: Interface | None, receive: Receive, counters: Counter[str]
    ) -> None:
        self._version = version
        self._name = interface.name if interface else None
        self._receive = receive
        self._counters = counters
        self._socket = open_socket(version, socket.SOCK_DGRAM)
        try:
            if interface is None:
                self._bind_unicast()
            else:
                self._join(interface)
        except OSError:
            self._socket.close()
            raise
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def send(self, data: bytes, source: Address, target: Address | None) -> None:
        """The kernel chooses the source of a link Hello."""
        try:
            if target is None:
                self._socket.sendto(data, (ALL_ROUTERS[self._version], PORT))
            else:
                self._socket.sendmsg([data], [_from(source)], 0, (str(target), PORT))
        except OSError:  # no route yet, or the link has just gone: the next Hello tries again
            self._counters["hellos_unsent"] += 1

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _bind_unicast(self) -> None:
        if self._version == 4:
            self._socket.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
        self._socket.bind(("", PORT))

    def _join(self, interface: Interface) -> None:
        option, group = self._socket.setsockopt, ALL_ROUTERS[self._version]
        packed = ip_address(group).packed
        option(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.name.encode())
        if self._version == 4:
            option(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, _MREQN.pack(packed, interface.index)
            )
            option(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        else:
            membership = _IPV6_MREQ.pack(packed, interface.index)
            option(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
            option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, MAX_TTL)
            option(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
        self._socket.bind((group, PORT))

    def _read(self) -> None:
        for _ in range(BATCH):
            try:
                data, notes, _, (host, *_) = self._socket.recvmsg(0xFFFF, socket.CMSG_SPACE(4))
            except OSError:
                return
            # Only a link Hello over IPv6 comes with its hop limit (RFC 7552, 5.1).
            if any(int.from_bytes(value, sys.byteorder) != MAX_TTL for *_, value in notes):
                self._counters["hellos_from_afar"] += 1
            else:
                self._receive(self._name, ip_address(host.partition("%")[0]), data)


def _from(source: Address) -> tuple[int, int, bytes]:
    if source.version == 4:
        return socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO.pack(source.packed)
    return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, _IPV6_PKTINFO.pack(source.packed, 0)
