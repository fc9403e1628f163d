"""Kernel routes that lead labelled prefixes into the local interface, and so to the XDP program.

They serve what the router itself sends, what arrives on unlisted interfaces, and what XDP leaves
to the kernel. They carry each LSP's MTU, so the kernel fragments, or refuses, before the push.
"""

import errno
import logging
import os
import socket
import struct
from collections.abc import Mapping
from ipaddress import ip_address

from hlsp.forwarding.backend import ROUTE_PROTOCOL
from hlsp.forwarding.rules import FAMILIES, TABLE
from hlsp.forwarding.xdp.layout import U32
from hlsp.host import netlink
from hlsp.host.netlink import ATTRIBUTE, HEADER, attribute
from hlsp.host.route_messages import (
    RTA_DST,
    RTA_GATEWAY,
    RTA_OIF,
    RTM_DELROUTE,
    RTM_GETROUTE,
    RTM_NEWROUTE,
    RTMSG,
    RTN_UNICAST,
)
from hlsp.net import Address, Prefix

log = logging.getLogger(__name__)

THROW = -1  # in place of an MTU: the prefix is an exception, which the main table routes

RTN_THROW, RTNH_F_ONLINK = 9, 4
RTA_PREFSRC, RTA_METRICS, RTAX_MTU = 7, 8, 2
BATCH = 128  # as many as can all be refused without the refusals overflowing the socket

# Nobody has these. Without one, the kernel would keep a neighbour for every destination.
_GATEWAYS = {4: ip_address("169.254.0.1"), 6: ip_address("fe80::1")}
_SIZES = {4: 4, 6: 16}
_WRITE = netlink.NLM_F_REQUEST | netlink.NLM_F_CREATE | netlink.NLM_F_REPLACE


def installed() -> list[Prefix]:
    versions = {int(family): version for version, family in FAMILIES.items()}
    return [
        Prefix(
            versions[body[0]],
            int.from_bytes(netlink.attributes(body, RTMSG.size).get(RTA_DST, b"")),
            body[1],
        )
        for _, _, body in netlink.dump(RTM_GETROUTE, RTMSG.size)
        if body[0] in versions and body[4] == TABLE and body[5] == ROUTE_PROTOCOL
    ]


class Steering:
    """Writes are queued until `flush`. pyroute2 would take a hundred times as long over each."""

    def __init__(self) -> None:
        self.routes: dict[Prefix, int | None] = {}  # each one's MTU; None if it must be rewritten
        self._interface = 0
        self._sources: Mapping[int, Address] = {}
        self._starts: dict[tuple[int, int, int | None], bytes] = {}
        self._queue: list[bytes] = []
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def aim(self, interface: int, sources: Mapping[int, Address]) -> bool:
        """Returns whether that is news, which leaves every route to be rewritten."""
        if (interface, sources) == (self._interface, self._sources):
            return False
        self._interface, self._sources = interface, sources
        self._starts.clear()
        self.routes = dict.fromkeys(self.routes)
        return True

    def set(self, prefix: Prefix, mtu: int) -> None:
        """An MTU of 0 is the interface's own."""
        if not self._interface:
            self.routes[prefix] = None
        elif self.routes.get(prefix) != mtu:
            self.routes[prefix] = mtu
            self._add(prefix, mtu)

    def remove(self, prefix: Prefix) -> None:
        if prefix in self.routes:
            del self.routes[prefix]
            self._add(prefix, None)

    def clear(self) -> None:
        for prefix in list(self.routes):
            self.remove(prefix)
        self.flush()

    def flush(self) -> None:
        if not self._queue:
            return
        self._socket.send(b"".join(self._queue))
        self._queue.clear()
        refusals = set()
        while True:  # the kernel has done the work by now, and answers only to refuse
            try:
                answer = self._socket.recv(netlink.DATAGRAM_SIZE, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            refusals.add(-struct.unpack_from("=i", answer, HEADER.size)[0])
        # A route may have gone already, and IPv6 may be turned off.
        for code in refusals - {errno.ESRCH, errno.EOPNOTSUPP}:
            log.warning("the kernel refused a route in table %d: %s", TABLE, os.strerror(code))

    def close(self) -> None:
        self._socket.close()

    def _add(self, prefix: Prefix, mtu: int | None) -> None:
        """With no MTU, it deletes."""
        version = prefix.version
        start = self._starts.get((version, prefix.length, mtu))
        if start is None:
            start = self._starts[version, prefix.length, mtu] = self._start(prefix, mtu)
        self._queue.append(start + prefix.network.to_bytes(_SIZES[version]))
        if len(self._queue) >= BATCH:
            self.flush()

    def _start(self, prefix: Prefix, mtu: int | None) -> bytes:
        """A whole message but for its destination, which comes last."""
        version = prefix.version
        kind = 0 if mtu is None else RTN_THROW if mtu == THROW else RTN_UNICAST
        flags = RTNH_F_ONLINK * (kind == RTN_UNICAST)
        body = RTMSG.pack(
            FAMILIES[version], prefix.length, 0, 0, TABLE, ROUTE_PROTOCOL, kind, flags
        )
        if kind == RTN_UNICAST:
            body += attribute(RTA_OIF, U32.pack(self._interface))
            body += attribute(RTA_GATEWAY, _GATEWAYS[version].packed)
            if source := self._sources.get(version):
                body += attribute(RTA_PREFSRC, source.packed)
            if mtu:
                body += attribute(RTA_METRICS, attribute(RTAX_MTU, U32.pack(mtu)))
        body += ATTRIBUTE.pack(ATTRIBUTE.size + _SIZES[version], RTA_DST)
        request = (RTM_DELROUTE, netlink.NLM_F_REQUEST) if mtu is None else (RTM_NEWROUTE, _WRITE)
        return HEADER.pack(HEADER.size + len(body) + _SIZES[version], *request, 0, 0) + body
