"""The kernel's neighbour table, and the entries in it that hlsp needs.

The kernel sees none of the packets that XDP forwards, so it would neither resolve their next hops
nor notice that one had changed. Whoever forwards to a neighbour therefore holds it.
"""

import asyncio
import logging
import socket
import struct
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address

from hlsp.events import Event
from hlsp.host import netlink
from hlsp.host.interfaces import Interfaces
from hlsp.mpls.entries import Neighbor
from hlsp.net import Address, Interface

log = logging.getLogger(__name__)

RTM_NEWNEIGH, RTM_DELNEIGH, RTM_GETNEIGH = 28, 29, 30
RTNLGRP_NEIGH = 3
NDA_DST, NDA_LLADDR = 1, 2
NTF_USE, NTF_PROXY = 0x1, 0x8
NUD_NONE, NUD_INCOMPLETE, NUD_STALE, NUD_FAILED = 0, 0x1, 0x4, 0x20
UNCONFIRMED = (NUD_NONE, NUD_STALE, NUD_FAILED)
_FAILING = (NUD_INCOMPLETE, NUD_FAILED)

NDMSG = struct.Struct("=BxxxiHBx")  # family, interface index, state, flags

RETRY_INTERVAL = 1.0


class Neighbors:
    """`changed` gives a neighbour and its new MAC address, or None once it does not answer."""

    def __init__(self, interfaces: Interfaces) -> None:
        self.changed: Event[[Neighbor, bytes | None]] = Event()
        self._interfaces = interfaces
        self._macs: dict[Neighbor, bytes] = {}
        self._states: dict[Neighbor, int] = {}
        self._held: Counter[Neighbor] = Counter()
        self._monitor = netlink.Monitor([RTNLGRP_NEIGH], self._handle, self._resync)
        self._resync()
        self._retry()
        interfaces.changed.subscribe(self._follow_interface)

    def mac(self, neighbor: Neighbor) -> bytes | None:
        return self._macs.get(neighbor)

    def hold(self, neighbor: Neighbor) -> None:
        """Resolve the neighbour and keep it resolved, until a `release` for each `hold`."""
        self._held[neighbor] += 1
        if self._held[neighbor] == 1:
            self.use(neighbor)

    def release(self, neighbor: Neighbor) -> None:
        self._held[neighbor] -= 1
        if self._held[neighbor] <= 0:
            del self._held[neighbor]
            if neighbor not in self._states:
                self._set_mac(neighbor, None)

    def use(self, neighbor: Neighbor) -> None:
        """Have the kernel resolve or confirm the neighbour, as if it had a packet for it."""
        interface = self._interfaces.get(neighbor.interface)
        if self._states.get(neighbor, NUD_NONE) in UNCONFIRMED and interface and interface.up:
            try:
                if _solicit(interface.index, neighbor.address):
                    self._states[neighbor] = NUD_INCOMPLETE  # the kernel tells only how it ends
            except OSError as error:
                log.debug("neighbour %s cannot be resolved: %s", neighbor, error.strerror)

    def close(self) -> None:
        self._interfaces.changed.unsubscribe(self._follow_interface)
        self._timer.cancel()
        self._monitor.close()

    def _retry(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(RETRY_INTERVAL, self._retry)
        for neighbor in self._held:
            self.use(neighbor)

    def _follow_interface(self, old: Interface | None, new: Interface | None) -> None:
        if old is None or new is None or old.up != new.up:
            self._resync()

    def _resync(self) -> None:
        self._monitor.discard()
        self._states.clear()
        for kind, _, body in netlink.dump(RTM_GETNEIGH, NDMSG.size):
            self._update(kind, body)
        for neighbor in self._macs.keys() - self._states.keys():
            self._forget(neighbor)
        for neighbor in list(self._held):
            self.use(neighbor)

    def _handle(self, messages: list[netlink.Message]) -> None:
        for kind, _, body in messages:
            self._update(kind, body)

    def _update(self, kind: int, body: bytes) -> None:
        family, index, state, flags = NDMSG.unpack_from(body)
        interface = self._interfaces.by_index(index)
        if family not in (socket.AF_INET, socket.AF_INET6) or flags & NTF_PROXY or not interface:
            return
        found = netlink.attributes(body, NDMSG.size)
        neighbor = Neighbor(interface.name, ip_address(found[NDA_DST]))
        if kind == RTM_DELNEIGH:
            self._forget(neighbor)
        elif kind == RTM_NEWNEIGH:
            if state == NUD_FAILED and self._states.get(neighbor, state) not in _FAILING:
                self._forget(neighbor)  # which is also how the kernel begins a flush
                return
            self._states[neighbor] = state
            if NDA_LLADDR in found or state == NUD_FAILED:
                self._set_mac(neighbor, found.get(NDA_LLADDR))

    def _forget(self, neighbor: Neighbor) -> None:
        self._states.pop(neighbor, None)
        interface = self._interfaces.get(neighbor.interface)
        if neighbor in self._held and interface is not None and interface.up:
            self.use(neighbor)  # the old address serves until this fails, so no packet is lost
        else:
            self._set_mac(neighbor, None)

    def _set_mac(self, neighbor: Neighbor, mac: bytes | None) -> None:
        if mac == self._macs.get(neighbor):
            return
        if mac is None:
            del self._macs[neighbor]
        else:
            self._macs[neighbor] = mac
        self.changed.emit(neighbor, mac)


def _solicit(index: int, address: Address) -> bool:
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    target = netlink.attribute(NDA_DST, address.packed)
    # NTF_USE would make a permanent entry dynamic, and news of one may still be on its way.
    with suppress(FileNotFoundError):
        ((_, _, entry),) = netlink.request(
            RTM_GETNEIGH, 0, NDMSG.pack(family, index, 0, 0) + target
        )
        if NDMSG.unpack_from(entry)[2] not in UNCONFIRMED:
            return False
    use = NDMSG.pack(family, index, NUD_NONE, NTF_USE)
    netlink.request(RTM_NEWNEIGH, netlink.NLM_F_CREATE, use + target)
    return True
