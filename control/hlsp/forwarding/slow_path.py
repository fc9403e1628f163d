"""What the daemon does with a packet that has expired or is too big, whichever back end saw it."""

import socket
from collections.abc import Callable, Container, Sequence
from contextlib import suppress

from hlsp.config.router import RouterConfig
from hlsp.host.machine import Host
from hlsp.ipv4 import Datagram, DatagramError
from hlsp.mpls.stack import StackEntry
from hlsp.net import Address, Interface, Prefix
from hlsp.oam import icmp
from hlsp.routing import RouteKind
from hlsp.udp import decode_ip

Labels = Sequence[StackEntry]
Switch = Callable[[Labels, bytes], None]  # forwards a packet as if it had come with these labels

_DONT_FRAGMENT = 0x40  # in the header's seventh byte


class SlowPath:
    """`labelled` holds the prefixes that enter LSPs. What is not IP, or cannot be sent, is lost."""

    def __init__(self, host: Host, config: RouterConfig, labelled: Container[int | Prefix]) -> None:
        self.config = config
        self._host = host
        self._labelled = labelled
        self._sockets: dict[int, socket.socket] = {}
        for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
            with suppress(OSError):  # IPv6 may be turned off
                kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
                self._sockets[version] = socket.socket(family, kind, socket.IPPROTO_RAW)

    def expired(self, arrival: Interface, labels: Labels, packet: bytes, switch: Switch) -> None:
        with suppress(DatagramError, OSError):
            if icmp.deserves_error(ip := decode_ip(packet)):
                error = icmp.time_exceeded(self._source(ip.source, arrival), packet, labels)
                self._send(error, ip.source, labels, switch)

    def too_big(
        self, arrival: Interface, labels: Labels, packet: bytes, mtu: int, switch: Switch
    ) -> None:
        """`mtu` is the largest IP packet that would fit (RFC 3032, 3.4 and 3.5)."""
        with suppress(DatagramError, OSError):
            ip = decode_ip(packet)
            if isinstance(ip, Datagram) and not packet[6] & _DONT_FRAGMENT:
                for fragment in ip.fragments(mtu):
                    switch(labels, fragment)
            elif icmp.deserves_error(ip):
                error = icmp.too_big(self._source(ip.source, arrival), packet, labels, mtu)
                self._send(error, ip.source, labels, switch)

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()

    def _source(self, sender: Address, arrival: Interface) -> Address:
        loopback = self._host.interfaces["lo"]
        return icmp.source_for(sender.version, arrival, loopback, self.config.router_id)

    def _send(self, error: bytes, sender: Address, labels: Labels, switch: Switch) -> None:
        if labels and not self._has_route(sender):  # on along the LSP (RFC 3032, 2.3.2)
            switch([StackEntry(each.label, each.traffic_class, icmp.TTL) for each in labels], error)
        elif sock := self._sockets.get(sender.version):
            sock.sendto(error, (str(sender), 0))

    def _has_route(self, address: Address) -> bool:
        """A default route out of an unlisted interface is likely a management network's."""
        host = Prefix.of(address)
        if any(host.shortened(length) in self._labelled for length in range(host.length + 1)):
            return True
        match = self._host.routes.lookup(address)
        if match is None or match[1].kind is RouteKind.BLACKHOLE:
            return False
        listed = {interface.name for interface in self.config.interface}
        return match[0].length > 0 or any(hop.interface in listed for hop in match[1].next_hops)
