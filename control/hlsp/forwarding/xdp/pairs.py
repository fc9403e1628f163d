"""The veth pairs by which the kernel's own packets reach XDP: the local one, and one for each port.

The kernel sends into a pair's front, which finishes checksums and segments as for a plain NIC. The
program has the packet at the back.
"""

import hashlib
import re
from collections.abc import Iterator

from hlsp.forwarding import sysctl
from hlsp.forwarding.veth import Veths
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.attachments import Arrival
from hlsp.forwarding.xdp.layout import Role
from hlsp.host.interfaces import Interfaces
from hlsp.mpls.entries import Port

LOCAL, LOCAL_BACK = "hlsp0", "hlsp0-xdp"
LOCAL_MTU = 16_000  # each route through it has its LSP's own

_PORT_BACK = re.compile(r"hlsp-x[0-9a-f]{9}")


def back_of(front: str) -> str:
    if front == LOCAL:
        return LOCAL_BACK
    return "hlsp-x" + hashlib.sha256(front.encode()).hexdigest()[:9]


def is_plumbing(name: str) -> bool:
    return name in (LOCAL, LOCAL_BACK) or bool(_PORT_BACK.fullmatch(name))


class Pairs:
    def __init__(self, interfaces: Interfaces) -> None:
        self._interfaces = interfaces
        self._veths = Veths(interfaces)
        self._shaped: dict[str, Port] = {}

    def ports(self) -> dict[str, Port]:
        """Those that exist, whichever daemon made them, with no links."""
        backs = filter(_PORT_BACK.fullmatch, list(self._interfaces))
        fronts = {back: self._veths.other_end(back) for back in backs}
        return {f: self._veths.read(f) for back, f in fronts.items() if back == back_of(f)}

    def has(self, front: str) -> bool:
        return front in self._interfaces and back_of(front) in self._interfaces

    def make(self, front: str, mtu: int) -> None:
        """Its ends stay down until it is shaped."""
        back = back_of(front)
        if not self.has(front):
            self.remove(front)
            self._veths.add(front, back, mtu, gso=True)
        if front not in self._shaped:
            devices.ethtool(front, devices.ETHTOOL_STXCSUM, 0)
            for end in (front, back):
                sysctl.route_from(end)
            sysctl.put(f"ipv4/conf/{back}/accept_local", 1)  # the daemon's ICMP may come out here

    def shape(self, front: str, port: Port, *, carrier: bool) -> None:
        self._veths.shape(front, back_of(front), self._shaped.get(front), port, carrier=carrier)
        self._shaped[front] = port

    def remove(self, front: str) -> None:
        self._shaped.pop(front, None)
        self._veths.delete(back_of(front))

    def arrivals(self, front: str, role: Role, slot: int = 0) -> Iterator[Arrival]:
        """The front has the program too, since a veth takes frames from XDP only if it has one."""
        if self.has(front):
            near, far = self._interfaces[front], self._interfaces[back_of(front)]
            yield Arrival(near.index, 0, Role.KERNEL)
            yield Arrival(far.index, 0, role, slot, near.index, near.mac)
