"""The machine's interfaces and their addresses, by name, as they are now."""

import socket
import struct
from collections.abc import Iterator, Mapping
from ipaddress import ip_interface

from msgspec.structs import replace

from hlsp.events import Event
from hlsp.host import netlink
from hlsp.net import Address, Interface

RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK = 16, 17, 18
RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 20, 21, 22
RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR = 1, 5, 9
IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU = 1, 3, 4
IFA_ADDRESS, IFA_LOCAL = 1, 2
IFA_F_TENTATIVE = 0x40
IFF_UP, IFF_LOWER_UP = 0x1, 0x10000

IFINFOMSG = struct.Struct("=BxxxiIxxxx")  # family, index, flags
IFADDRMSG = struct.Struct("=BBBxi")  # family, prefix length, flags, index


class Interfaces(Mapping[str, Interface]):
    """`changed` gives (old, new), with None for one that appears or vanishes.

    Both have the same name and index: an interface that is renamed vanishes, then appears.
    """

    def __init__(self) -> None:
        self.changed: Event[[Interface | None, Interface | None]] = Event()
        self._by_name: dict[str, Interface] = {}
        self._by_index: dict[int, Interface] = {}
        groups = (RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR)
        self._monitor = netlink.Monitor(groups, self._handle, self._resync)
        self._resync()

    def __getitem__(self, name: str) -> Interface:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def by_index(self, index: int) -> Interface | None:
        return self._by_index.get(index)

    def facing(self, neighbor: Address) -> Interface | None:
        """The interface on whose subnet `neighbor` is: one that is up, then the narrowest."""
        candidates = [
            (interface.up, own.network.prefixlen, name)
            for name, interface in self._by_name.items()
            for own in interface.addresses
            if neighbor in own.network and neighbor != own.ip
        ]
        return self._by_name[max(candidates)[-1]] if candidates else None

    def is_local(self, address: Address) -> bool:
        return any(own.ip == address for each in self.values() for own in each.addresses)

    def refresh(self) -> None:
        """Catch up now, as after making an interface, rather than on the event loop's next turn."""
        self._monitor.poll()

    def close(self) -> None:
        self._monitor.close()

    def _handle(self, messages: list[netlink.Message]) -> None:
        table = dict(self._by_index)
        for kind, _, body in messages:
            was_up = {index for index, interface in table.items() if interface.up}
            _update(table, kind, body)
            if any(index in table and not table[index].up for index in was_up):
                self._publish(dict(table))  # so that a flap within one batch is seen
        self._publish(table)

    def _resync(self) -> None:
        self._publish(read_interfaces())

    def _publish(self, table: dict[int, Interface]) -> None:
        before = {(each.name, index): each for index, each in self._by_index.items()}
        after = {(each.name, index): each for index, each in table.items()}
        self._by_index = table
        self._by_name = {interface.name: interface for interface in table.values()}
        for key, old in before.items():
            if key not in after:
                self.changed.emit(old, None)
        for key, new in after.items():
            if before.get(key) != new:
                self.changed.emit(before.get(key), new)


def read_interfaces() -> dict[int, Interface]:
    """By index, once."""
    table: dict[int, Interface] = {}
    links = netlink.dump(RTM_GETLINK, IFINFOMSG.size)
    for kind, _, body in links + netlink.dump(RTM_GETADDR, IFADDRMSG.size):
        _update(table, kind, body)
    return table


def _update(table: dict[int, Interface], kind: int, body: bytes) -> None:
    if kind in (RTM_NEWLINK, RTM_DELLINK):
        _update_link(table, kind, body)
    elif kind in (RTM_NEWADDR, RTM_DELADDR):
        _update_address(table, kind, body)


def _update_link(table: dict[int, Interface], kind: int, body: bytes) -> None:
    family, index, flags = IFINFOMSG.unpack_from(body)
    found = netlink.attributes(body, IFINFOMSG.size)
    if family != socket.AF_UNSPEC or IFLA_MTU not in found:  # a bridge port's news, or a radio's
        return
    if kind == RTM_DELLINK:
        table.pop(index, None)
        return
    table[index] = Interface(
        name=found[IFLA_IFNAME].rstrip(b"\0").decode(errors="replace"),
        index=index,
        up=bool(flags & IFF_UP and flags & IFF_LOWER_UP),
        mtu=netlink.number(found[IFLA_MTU]),
        addresses=table[index].addresses if index in table else (),
        mac=found.get(IFLA_ADDRESS, b""),
    )


def _update_address(table: dict[int, Interface], kind: int, body: bytes) -> None:
    family, length, flags, index = IFADDRMSG.unpack_from(body)
    if index not in table or family not in (socket.AF_INET, socket.AF_INET6):
        return
    found = netlink.attributes(body, IFADDRMSG.size)
    address = ip_interface((found.get(IFA_LOCAL) or found[IFA_ADDRESS], length))
    addresses = table[index].addresses
    if kind == RTM_DELADDR or flags & IFA_F_TENTATIVE:  # nothing can be sent from one on trial
        addresses = tuple(other for other in addresses if other != address)
    elif address not in addresses:
        addresses += (address,)
    table[index] = replace(table[index], addresses=addresses)
