"""Veth pairs of hlsp's own, which join a back end to the kernel's IP stack.

A port is the front of such a pair. Both ends have one MAC address, so neither needs a neighbour,
and the front has carrier while the back is up.
"""

import json
import os
import shutil
import subprocess
from ipaddress import ip_address

from hlsp.forwarding.backend import BackendError
from hlsp.host.interfaces import Interfaces
from hlsp.mpls.entries import Port
from hlsp.net import InterfaceAddress


class Veths:
    """Each method returns with `interfaces` up to date, or raises BackendError."""

    def __init__(self, interfaces: Interfaces) -> None:
        self._interfaces = interfaces

    def add(self, front: str, back: str, mtu: int = 1500, *, gso: bool = False) -> None:
        """Both ends start down. With no GSO, packets are cut to size before they are labelled."""
        for name in (front, back):
            if name in self._interfaces:
                raise BackendError(f"another interface is named {name}")
        options = f"address 02:{os.urandom(5).hex(':')} mtu {mtu}{'' if gso else ' gso_max_segs 1'}"
        self._ip(
            f"link add name {front} {options} type veth peer name {back} {options}",
            f"link set dev {front} arp off",
            f"link set dev {back} arp off addrgenmode none",
        )

    def delete(self, end: str) -> None:
        if end in self._interfaces:
            self._ip(f"link delete dev {end}")

    def bring_up(self, *ends: str) -> None:
        self._ip(*(f"link set dev {end} up" for end in ends))

    def other_end(self, end: str) -> str:
        return str(json.loads(iproute2("ip", f"link show dev {end}", "-json"))[0]["link"])

    def read(self, front: str) -> Port:
        """The port as the kernel has it, but for its link."""
        (shown,) = json.loads(iproute2("ip", f"address show dev {front}", "-json"))
        peers = (each["address"] for each in shown["addr_info"] if "address" in each)
        peer = next(map(ip_address, peers), None)
        return Port(None, self._addresses(front), self._interfaces[front].mtu, peer)

    def shape(self, front: str, back: str, old: Port | None, new: Port, *, carrier: bool) -> None:
        """Give the port its MTU, addresses and carrier. If it has them, this costs nothing."""
        interface = self._interfaces[front]
        # It is up first, or the kernel gives an IPv6 peer no route.
        lines = [f"link set dev {front} up"] if old is None or interface.up != carrier else []
        if interface.mtu != new.mtu:
            lines += [f"link set dev {end} mtu {new.mtu}" for end in (front, back)]
        held = set(self._addresses(front))
        if held != set(new.addresses) or (old is not None and old.peer != new.peer):
            lines += [f"address flush dev {front} scope global"] if held else []
            lines += [_add_address(front, own, new) for own in new.addresses]
        if old is None or interface.up != carrier:
            lines.append(f"link set dev {back} {'up' if carrier else 'down'}")
        self._ip(*lines)

    def _addresses(self, front: str) -> tuple[InterfaceAddress, ...]:
        addresses = self._interfaces[front].addresses
        return tuple(own for own in addresses if own.version == 4 or not own.is_link_local)

    def _ip(self, *lines: str) -> None:
        if lines:
            try:
                iproute2("ip", "\n".join(lines))
            finally:
                self._interfaces.refresh()


def iproute2(program: str, lines: str, *options: str) -> str:
    """Run a batch of `ip` or `tc` commands, and return what they print."""
    search = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    path = shutil.which(program, path=search)
    if path is None:
        raise BackendError(f"{program} is not installed; install iproute2")
    done = subprocess.run(
        [path, *options, "-batch", "-"], input=lines + "\n", capture_output=True, text=True
    )
    if done.returncode:
        raise BackendError(" ".join(done.stderr.split()))
    return done.stdout


def _add_address(front: str, own: InterfaceAddress, port: Port) -> str:
    has_peer = port.peer is not None and port.peer.version == own.version
    address = f"{own.ip} peer {port.peer}" if has_peer else own
    # The kernel tells of an IPv6 address late, so it may be there already.
    return f"address replace {address} dev {front}{' nodad' if own.version == 6 else ''}"
