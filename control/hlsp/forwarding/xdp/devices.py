"""What XDP must know of an interface beyond its name: its kind, its programs and its offloads."""

from __future__ import annotations

import asyncio
import ctypes
import fcntl
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum

from msgspec import Struct

from hlsp.forwarding.xdp.bpf import Program
from hlsp.forwarding.xdp.layout import U32
from hlsp.host import netlink
from hlsp.host.interfaces import RTM_GETLINK, RTM_NEWLINK
from hlsp.host.netlink import attribute, attributes, number

IFLA_LINK, IFLA_LINKINFO, IFLA_LINK_NETNSID, IFLA_XDP, IFLA_TARGET_NETNSID = 5, 18, 37, 43, 46
IFLA_INFO_KIND, IFLA_INFO_DATA = 1, 2
IFLA_VLAN_ID, IFLA_VLAN_PROTOCOL = 1, 5
IFLA_XDP_FD, IFLA_XDP_FLAGS, IFLA_XDP_EXPECTED_FD = 1, 3, 8
XDP_FLAGS_REPLACE = 0x10
NESTED = 0x8000
ARPHRD_ETHER = 1

RTM_NEWQDISC, RTM_NEWTFILTER = 36, 44
TCA_KIND, TCA_OPTIONS, TCA_BPF_FD, TCA_BPF_NAME, TCA_BPF_FLAGS = 1, 2, 6, 7, 8
TC_H_CLSACT, TC_INGRESS = 0xFFFFFFF1, 0xFFFFFFF2
ETH_P_ALL = 3

SIOCETHTOOL = 0x8946
ETHTOOL_STXCSUM, ETHTOOL_GFLAGS, ETHTOOL_SFLAGS = 0x17, 0x25, 0x26
ETH_FLAG_RXVLAN = 1 << 8

NETLINK_GENERIC, GENL_ID_CTRL, CTRL_CMD_GETFAMILY = 16, 16, 3
CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_ATTR_MCAST_GROUPS = 1, 2, 7
NETDEV_CMD_DEV_GET, NETDEV_A_DEV_IFINDEX, NETDEV_A_DEV_XDP_FEATURES = 1, 1, 3
XDP_ACT_NDO_XMIT, XDP_ACT_NDO_XMIT_SG = 0x4, 0x40

ONE_PAGE_MTU = 3400  # beyond it, a frame may be in pieces
POLL_INTERVAL = 1.0

LINK = struct.Struct("=4xiII")  # index, flags, the flags to change
_TC = struct.Struct("=4xiIII")  # interface, handle, parent, priority and protocol
_GENERIC = struct.Struct("=BB2x")  # command, version


class Mode(IntEnum):
    """As XDP_FLAGS has them."""

    GENERIC = 2
    NATIVE = 4


_PROGRAM_IDS = {Mode.NATIVE: 5, Mode.GENERIC: 6}  # in IFLA_XDP


class Device(Struct, frozen=True):
    """The interface on which frames really arrive and leave: a VLAN's parent, or itself."""

    index: int
    vlan: int
    is_veth: bool
    is_ethernet: bool


def device_of(index: int) -> Device:
    ((_, _, body),) = netlink.request(RTM_GETLINK, 0, LINK.pack(index, 0, 0))
    found = attributes(body, LINK.size)
    info = attributes(found.get(IFLA_LINKINFO, b""))
    kind = info.get(IFLA_INFO_KIND, b"").rstrip(b"\0")
    if kind == b"vlan" and IFLA_LINK_NETNSID not in found:
        data, parent = attributes(info[IFLA_INFO_DATA]), device_of(number(found[IFLA_LINK]))
        if data[IFLA_VLAN_PROTOCOL] == b"\x81\x00" and not parent.vlan:
            return Device(parent.index, number(data[IFLA_VLAN_ID]), parent.is_veth, True)
    return Device(index, 0, kind == b"veth", number(body[2:4]) == ARPHRD_ETHER)


def _describe(index: int) -> dict[int, bytes]:
    ((_, _, body),) = netlink.request(RTM_GETLINK, 0, LINK.pack(index, 0, 0))
    return attributes(body, LINK.size)


def attached(index: int) -> dict[Mode, Program]:
    found = attributes(_describe(index).get(IFLA_XDP, b""))
    ids = {mode: number(found[kind]) for mode, kind in _PROGRAM_IDS.items() if kind in found}
    return {mode: Program.by_id(identifier) for mode, identifier in ids.items()}


def replace_program(index: int, mode: Mode, old: Program | None, new: Program | None) -> None:
    """In one step, and only if `old` is still what is there."""
    request = attribute(IFLA_XDP_FLAGS, U32.pack(mode | XDP_FLAGS_REPLACE))
    for kind, program in ((IFLA_XDP_FD, new), (IFLA_XDP_EXPECTED_FD, old)):
        request += attribute(kind, struct.pack("=i", program.descriptor if program else -1))
    netlink.request(RTM_NEWLINK, 0, LINK.pack(index, 0, 0) + attribute(IFLA_XDP | NESTED, request))


def filter_ingress(index: int, program: Program) -> None:
    """Attach a tc program, in place of the one that was there."""
    qdisc = _TC.pack(index, TC_H_CLSACT & 0xFFFF0000, TC_H_CLSACT, 0)
    netlink.request(RTM_NEWQDISC, netlink.NLM_F_CREATE, qdisc + attribute(TCA_KIND, b"clsact\0"))
    options = (
        attribute(TCA_BPF_FD, U32.pack(program.descriptor))
        + attribute(TCA_BPF_NAME, program.name.encode() + b"\0")
        + attribute(TCA_BPF_FLAGS, U32.pack(1))  # its verdict is the action
    )
    request = _TC.pack(index, 1, TC_INGRESS, 1 << 16 | socket.htons(ETH_P_ALL))
    request += attribute(TCA_KIND, b"bpf\0") + attribute(TCA_OPTIONS | NESTED, options)
    netlink.request(RTM_NEWTFILTER, netlink.NLM_F_CREATE | netlink.NLM_F_REPLACE, request)


def ethtool(interface: str, command: int, value: int = 0) -> int:
    request = (ctypes.c_uint32 * 2)(command, value)
    with socket.socket() as handle:
        ifreq = struct.pack("16sP16x", interface.encode(), ctypes.addressof(request))
        fcntl.ioctl(handle, SIOCETHTOOL, ifreq)
    return int(request[1])


def keep_vlan_tags(interface: str) -> None:
    """XDP cannot see a tag that the NIC has taken off."""
    if (flags := ethtool(interface, ETHTOOL_GFLAGS)) & ETH_FLAG_RXVLAN:
        ethtool(interface, ETHTOOL_SFLAGS, flags & ~ETH_FLAG_RXVLAN)


class Transmitters:
    """Which devices take frames from XDP. A veth does while its peer has GRO or a program.

    `changed` is called when the answer may have changed. Before Linux 6.3 the kernel does not
    say, and only a native program, on a veth's peer or else on the device, is taken as a sign.
    """

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC)
        self._family = None
        name = attribute(CTRL_ATTR_FAMILY_NAME, b"netdev\0")
        if family := _ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, name):
            self._family = number(family[CTRL_ATTR_FAMILY_ID])
            groups = map(attributes, attributes(family[CTRL_ATTR_MCAST_GROUPS]).values())
            group = next(number(each[2]) for each in groups if each[1] == b"mgmt\0")
            self._news.bind((0, 0))
            self._news.setsockopt(netlink.SOL_NETLINK, netlink.NETLINK_ADD_MEMBERSHIP, group)
            self._loop.add_reader(self._news, self._hear)
        else:
            self._timer = self._loop.call_later(POLL_INTERVAL, self._poll)

    def accepts(self, device: Device, mtu: int) -> bool:
        if self._family is None:
            return (device.is_veth or mtu <= ONE_PAGE_MTU) and _has_native_program(device)
        index = attribute(NETDEV_A_DEV_IFINDEX, U32.pack(device.index))
        found = _ask(self._family, NETDEV_CMD_DEV_GET, index)
        needed = XDP_ACT_NDO_XMIT | (XDP_ACT_NDO_XMIT_SG if mtu > ONE_PAGE_MTU else 0)
        return number(found.get(NETDEV_A_DEV_XDP_FEATURES, b"")) & needed == needed

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._loop.remove_reader(self._news)
        self._news.close()

    def _hear(self) -> None:
        with suppress(OSError):  # nothing is left, or some was lost
            while self._news.recv(1, socket.MSG_DONTWAIT):
                pass
        self._changed()

    def _poll(self) -> None:
        self._timer = self._loop.call_later(POLL_INTERVAL, self._poll)
        self._changed()


def _ask(family: int, command: int, request: bytes) -> dict[int, bytes]:
    """A generic netlink answer's attributes, or none if the kernel refuses."""
    with suppress(OSError):
        body = _GENERIC.pack(command, 1) + request
        ((_, _, answer),) = netlink.request(family, 0, body, NETLINK_GENERIC)
        return attributes(answer, _GENERIC.size)
    return {}


def _has_native_program(device: Device) -> bool:
    found = _describe(device.index)
    if device.is_veth:
        request = LINK.pack(number(found[IFLA_LINK]), 0, 0)
        if IFLA_LINK_NETNSID in found:
            request += attribute(IFLA_TARGET_NETNSID, found[IFLA_LINK_NETNSID])
        ((_, _, body),) = netlink.request(RTM_GETLINK, 0, request)
        found = attributes(body, LINK.size)
    return _PROGRAM_IDS[Mode.NATIVE] in attributes(found.get(IFLA_XDP, b""))
