"""Decodes the kernel's route and nexthop messages, several hundred thousand a second.

Routes that differ only in their destination are decoded once, and share the result.
"""

import socket
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_address

from hlsp.forwarding.backend import ROUTE_PROTOCOL
from hlsp.host.interfaces import Interfaces
from hlsp.host.netlink import Message, attributes, number
from hlsp.mpls.entries import Neighbor
from hlsp.net import Prefix
from hlsp.routing import Route, RouteKind

RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTM_NEWNEXTHOP, RTM_DELNEXTHOP, RTM_GETNEXTHOP = 104, 105, 106
RT_TABLE_MAIN, RT_TABLE_LOCAL = 254, 255
RTN_UNICAST, RTN_LOCAL, RTN_BLACKHOLE, RTN_UNREACHABLE, RTN_PROHIBIT = 1, 2, 6, 7, 8
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_MULTIPATH = 1, 4, 5, 6, 9
RTA_VIA, RTA_NH_ID = 18, 30
NHA_ID, NHA_GROUP, NHA_BLACKHOLE, NHA_OIF, NHA_GATEWAY = 1, 2, 4, 5, 6
RTM_F_CLONED = 0x200

# family, destination length, source length, TOS, table, protocol, type, flags
RTMSG = struct.Struct("=BBBBBBxBI")
NHMSG = struct.Struct("=8x")
RTNEXTHOP = struct.Struct("=Hxxi")  # length, interface index
NEXTHOP_GROUP = struct.Struct("=I4x")

_DESTINATION_AT = RTMSG.size + 8  # the kernel writes RTA_TABLE, and then RTA_DST
_FAMILIES = {  # IP version, the header of its RTA_DST, and where that attribute ends
    int(socket.AF_INET): (4, struct.pack("=HH", 8, RTA_DST), _DESTINATION_AT + 8),
    int(socket.AF_INET6): (6, struct.pack("=HH", 20, RTA_DST), _DESTINATION_AT + 20),
}
_NOT_ROUTED = [Prefix.parse(text) for text in ("127.0.0.0/8", "::1/128", "fe80::/10", "ff00::/8")]
_MAX_REMEMBERED = 4096

Hop = tuple[int, bytes | None]  # interface index, gateway


@dataclass(frozen=True)
class Candidate:
    """One of the kernel's routes to some prefix."""

    metric: int
    route: Route | None  # None while none of its interfaces is up
    own: bool = False  # hlsp installed it

    @cached_property
    def alone(self) -> "tuple[Candidate]":
        """One tuple for all the prefixes that have only this route."""
        return (self,)


class RouteDecoder:
    def __init__(self, interfaces: Interfaces) -> None:
        self._interfaces = interfaces
        self._next_hops: dict[int, dict[int, bytes]] = {}  # nexthop objects' attributes, by ID
        self._remembered: dict[bytes, Candidate | None] = {}

    def decode(self, body: bytes) -> tuple[Prefix, Candidate] | None:
        """None for a route that is no input: another table's, a link-local one, and so on."""
        if (family := _FAMILIES.get(body[0])) is None:
            return None
        version, header, end = family
        if body.startswith(header, _DESTINATION_AT):
            destination, rest = (
                body[_DESTINATION_AT + 4 : end],
                body[2:_DESTINATION_AT] + body[end:],
            )
        else:
            destination, rest = attributes(body, RTMSG.size).get(RTA_DST, b""), body
        try:
            candidate = self._remembered[rest]
        except KeyError:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self.forget()
            candidate = self._remembered[rest] = self._candidate(body)
        if candidate is None:
            return None
        prefix = Prefix(version, int.from_bytes(destination), body[1])
        is_attached = candidate.route is None or not candidate.route.next_hops
        if is_attached and any(
            special.covers(prefix) for special in _NOT_ROUTED if special.version == version
        ):
            return None
        return prefix, candidate

    def forget(self) -> None:
        """Something on which decoded routes depend has changed."""
        self._remembered.clear()

    def reset_next_hops(self, messages: Iterable[Message]) -> None:
        self._next_hops.clear()
        self.forget()
        for kind, _, body in messages:
            self.update_next_hop(kind, body)

    def update_next_hop(self, kind: int, body: bytes) -> bool:
        """Follow a nexthop object, and say whether routes may have changed with it."""
        found = attributes(body, NHMSG.size)
        identifier = number(found[NHA_ID])
        old = self._next_hops.pop(identifier, None)
        if kind == RTM_NEWNEXTHOP:
            self._next_hops[identifier] = found
        self.forget()
        return old is not None and old != self._next_hops.get(identifier)

    def _candidate(self, body: bytes) -> Candidate | None:
        _, _, source_length, tos, table, protocol, kind, flags = RTMSG.unpack_from(body)
        if source_length or tos or flags & RTM_F_CLONED:
            return None
        found = attributes(body, RTMSG.size)
        if table == RT_TABLE_LOCAL and kind == RTN_LOCAL:  # that table is consulted first
            interface = self._interfaces.by_index(number(found[RTA_OIF]))
            return Candidate(-1, Route(RouteKind.LOCAL, (), interface.name if interface else None))
        if table != RT_TABLE_MAIN:
            return None
        metric = number(found.get(RTA_PRIORITY, b""))
        if protocol == ROUTE_PROTOCOL:
            return Candidate(metric, None, own=True)
        if kind in (RTN_BLACKHOLE, RTN_UNREACHABLE, RTN_PROHIBIT):
            return Candidate(metric, Route(RouteKind.BLACKHOLE))
        return Candidate(metric, self._route(self._hops(found))) if kind == RTN_UNICAST else None

    def _route(self, hops: Iterable[Hop]) -> Route | None:
        alive = [
            (interface.name, gateway)
            for index, gateway in hops
            if (interface := self._interfaces.by_index(index)) is not None and interface.up
        ]
        if gateways := {(name, gateway) for name, gateway in alive if gateway}:
            neighbors = (Neighbor(name, ip_address(gateway)) for name, gateway in sorted(gateways))
            return Route(RouteKind.GATEWAY, tuple(neighbors))
        return Route(RouteKind.CONNECTED, (), alive[0][0]) if alive else None

    def _hops(self, found: dict[int, bytes]) -> Iterator[Hop]:
        if RTA_NH_ID in found:
            yield from self._object_hops(number(found[RTA_NH_ID]))
        elif RTA_MULTIPATH in found:
            rest = found[RTA_MULTIPATH]
            while rest:
                length, index = RTNEXTHOP.unpack_from(rest)
                yield index, _gateway(attributes(rest[:length], RTNEXTHOP.size))
                rest = rest[length:]
        elif RTA_OIF in found:
            yield number(found[RTA_OIF]), _gateway(found)

    def _object_hops(self, identifier: int) -> Iterator[Hop]:
        found = self._next_hops.get(identifier, {})
        for (member,) in NEXTHOP_GROUP.iter_unpack(found.get(NHA_GROUP, b"")):
            yield from self._object_hops(member)
        if NHA_OIF in found:
            yield number(found[NHA_OIF]), found.get(NHA_GATEWAY)


def _gateway(found: dict[int, bytes]) -> bytes | None:
    """RTA_VIA is a gateway of the other family (RFC 8950), after that family's number."""
    return found[RTA_VIA][2:] if RTA_VIA in found else found.get(RTA_GATEWAY)
