"""What an interface's driver can do, and is doing. Nothing here changes an interface."""

import struct
from contextlib import closing, suppress

from msgspec import Struct
from pyroute2.ethtool.ioctl import IoctlEthtool, NotSupportedError

from hlsp.host import netlink
from hlsp.host.interfaces import IFINFOMSG, RTM_GETLINK

ARPHRD_ETHER = 1
IFLA_MASTER, IFLA_LINKINFO, IFLA_INFO_KIND = 10, 18, 1

GENL_ID_CTRL, CTRL_CMD_GETFAMILY, CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME = 16, 3, 1, 2
NETDEV_CMD_DEV_GET, NETDEV_A_DEV_IFINDEX, NETDEV_A_DEV_XDP_FEATURES = 1, 1, 3
XDP_ACT_BASIC, XDP_ACT_REDIRECT, XDP_ACT_RX_SG = 0x01, 0x02, 0x20

_NETLINK_GENERIC = 16
_GENLMSGHDR = struct.Struct("=BBxx")  # command, version


class Device(Struct, frozen=True):
    kind: str = ""  # such as "veth" and "vlan"; a NIC has none
    ethernet: bool = True
    master: int | None = None
    offloads: frozenset[str] = frozenset()  # those that are on, as the kernel names them
    xdp_features: int | None = None  # None where the kernel does not tell: before Linux 6.3

    @property
    def native_xdp(self) -> bool | None:
        return self._has(XDP_ACT_BASIC | XDP_ACT_REDIRECT)

    @property
    def multi_buffer_xdp(self) -> bool | None:
        return self._has(XDP_ACT_RX_SG)

    def _has(self, features: int) -> bool | None:
        return None if self.xdp_features is None else self.xdp_features & features == features


def read_device(name: str, index: int) -> Device:
    ((_, _, body),) = netlink.request(RTM_GETLINK, 0, IFINFOMSG.pack(0, index, 0))
    found = netlink.attributes(body, IFINFOMSG.size)
    kind = netlink.attributes(found.get(IFLA_LINKINFO, b"")).get(IFLA_INFO_KIND, b"")
    return Device(
        kind=kind.rstrip(b"\0").decode(),
        ethernet=netlink.number(body[2:4]) == ARPHRD_ETHER,
        master=netlink.number(found.get(IFLA_MASTER, b"")) or None,
        offloads=_offloads(name),
        xdp_features=_xdp_features(index),
    )


def _offloads(name: str) -> frozenset[str]:
    with suppress(NotSupportedError), closing(IoctlEthtool(name)) as ethtool:
        return frozenset(feature for feature, active, *_ in ethtool.get_features() if active)
    return frozenset()


def _xdp_features(index: int) -> int | None:
    try:
        family = _ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, CTRL_ATTR_FAMILY_NAME, b"netdev\0")
    except FileNotFoundError:
        return None
    netdev = netlink.number(family[CTRL_ATTR_FAMILY_ID])
    device = _ask(netdev, NETDEV_CMD_DEV_GET, NETDEV_A_DEV_IFINDEX, struct.pack("=I", index))
    return netlink.number(device[NETDEV_A_DEV_XDP_FEATURES])


def _ask(family: int, command: int, attribute: int, value: bytes) -> dict[int, bytes]:
    body = _GENLMSGHDR.pack(command, 1) + netlink.attribute(attribute, value)
    ((_, _, answer),) = netlink.request(family, 0, body, _NETLINK_GENERIC)
    return netlink.attributes(answer, _GENLMSGHDR.size)
