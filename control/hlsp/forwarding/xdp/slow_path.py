"""What the daemon does with the packets that XDP could not finish.

Whatever goes on is sent into the local interface, so the program forwards it like any other.
"""

import asyncio
import socket
from contextlib import suppress

from hlsp.config.router import RouterConfig
from hlsp.forwarding.xdp.bpf import Ring
from hlsp.forwarding.xdp.fib import Fib
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import REPORT, Outcome, Role
from hlsp.forwarding.xdp.pairs import LOCAL
from hlsp.host.frames import ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS_UC
from hlsp.host.machine import Host
from hlsp.ipv4 import Datagram, DatagramError
from hlsp.mpls import stack
from hlsp.mpls.stack import StackEntry
from hlsp.net import Address, Interface, Prefix
from hlsp.oam import icmp
from hlsp.routing import RouteKind
from hlsp.udp import decode_ip

BATCH = 32  # packets handled before signalling has a turn

_ETH_P_8021Q = 0x8100
_DONT_FRAGMENT = 0x40  # in the header's seventh byte


class SlowPath:
    def __init__(self, forwarder: Forwarder, host: Host, config: RouterConfig, fib: Fib) -> None:
        self.config = config
        self._host = host
        self._fib = fib
        self._punts = forwarder.maps["punts"]
        self._ring = Ring(self._punts)
        self._frames = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0)
        self._routed: dict[int, socket.socket] = {}
        for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
            with suppress(OSError):  # IPv6 may be turned off
                kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
                self._routed[version] = socket.socket(family, kind, socket.IPPROTO_RAW)
        asyncio.get_running_loop().add_reader(self._punts.descriptor, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._punts.descriptor)
        self._ring.close()
        for sock in (self._frames, *self._routed.values()):
            sock.close()

    def _read(self) -> None:
        for report in self._ring.read(BATCH):
            _, index, mtu, cause, role = REPORT.unpack_from(report)
            if interface := self._host.interfaces.by_index(index):
                # XDP has counted the punt; one that is no use, or cannot be sent, ends here.
                with suppress(DatagramError, OSError):
                    door = interface.name if role == Role.PORT else LOCAL
                    self._handle(cause, interface, door, mtu, *_split(report[REPORT.size :]))

    def _handle(
        self,
        cause: int,
        interface: Interface,
        door: str,
        mtu: int,
        labels: list[StackEntry],
        packet: bytes,
    ) -> None:
        if cause == Outcome.PUNT_ROUTER_ALERT:
            if not icmp.is_lsp_ping(packet):
                self._switch(door, labels, packet)
            return
        ip = decode_ip(packet)
        is_too_big = cause == Outcome.PUNT_TOO_BIG
        if is_too_big and isinstance(ip, Datagram) and not packet[6] & _DONT_FRAGMENT:
            for fragment in ip.fragments(mtu):
                self._switch(door, labels, fragment)
        elif icmp.deserves_error(ip):
            source = icmp.source_for(ip, interface, self._host.interfaces, self.config.router_id)
            if is_too_big:
                error = icmp.too_big(source, packet, labels, mtu)
            else:
                error = icmp.time_exceeded(source, packet, labels)
            if labels and not self._has_route(ip.source):  # RFC 3032, 2.3.2
                onward = [StackEntry(each.label, each.traffic_class, icmp.TTL) for each in labels]
                self._switch(door, onward, error)
            else:
                self._routed[ip.source.version].sendto(error, (str(ip.source), 0))

    def _has_route(self, address: Address) -> bool:
        """A default route out of an unlisted interface is likely a management network's."""
        host = Prefix.of(address)
        if any(host.shortened(length) in self._fib for length in range(host.length + 1)):
            return True
        match = self._host.routes.lookup(address)
        if match is None or match[1].kind is RouteKind.BLACKHOLE:
            return False
        listed = {interface.name for interface in self.config.interface}
        return match[0].length > 0 or any(hop.interface in listed for hop in match[1].next_hops)

    def _switch(self, door: str, labels: list[StackEntry], packet: bytes) -> None:
        if interface := self._host.interfaces.get(door):
            bare = ETH_P_IPV6 if packet[0] >> 4 == 6 else ETH_P_IP
            address = door, ETH_P_MPLS_UC if labels else bare, 0, 0, interface.mac
            self._frames.sendto(stack.encode(labels) + packet, address)


def _split(frame: bytes) -> tuple[list[StackEntry], bytes]:
    start = 18 if int.from_bytes(frame[12:14]) == _ETH_P_8021Q else 14
    is_labelled = int.from_bytes(frame[start - 2 : start]) == ETH_P_MPLS_UC
    return stack.decode(frame[start:]) if is_labelled else ([], frame[start:])
