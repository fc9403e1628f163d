"""How echo replies get back to the requester, also where no router has an IP route to it.

A trace reaches each router before the next, so each remembers who handed it the request. A reply
with no route retraces those steps, and so never depends on the LSP that is under test. A ping
leaves no trail, so its reply names the LSP, and follows RSVP's previous hops.
"""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from hlsp.daemon.context import Context
from hlsp.daemon.oam_signalling import Protocols
from hlsp.host.echo import EchoTap, Sender
from hlsp.mpls.entries import Entry, Link, Nhlfe, Tunnel
from hlsp.mpls.stack import entries
from hlsp.net import Address, Prefix
from hlsp.oam.responder import Arrival, Stop
from hlsp.oam.wire.echo import Echo
from hlsp.routing import RouteKind
from hlsp.rsvp.identity import LspKey
from hlsp.udp import UdpPacket

MAX_TRAILS = 1024

Way = Callable[[UdpPacket], None]


class Replies:
    def __init__(self, context: Context, tap: EchoTap, protocols: Protocols) -> None:
        self._context = context
        self._tap = tap
        self._protocols = protocols
        self._trails: dict[tuple[Address, int, int], Sender] = {}

    def send(self, reply: UdpPacket, sender: Sender, arrival: Arrival, stop: Stop) -> None:
        """Short of a route of its own, a reply takes two ways. The requester keeps the first."""
        if way := self._routed(reply.destination, shortest=1):
            way(reply)
            return
        # An LSP may cross a router twice, and the first crossing is nearer to the requester.
        sender = self._trails.setdefault(_trail(reply), sender)
        if len(self._trails) > MAX_TRAILS:
            del self._trails[next(iter(self._trails))]
        self._tap.send_back(sender, reply.encode())
        upstream = self._upstream(reply)  # if it is a neighbour, it has just been sent the reply
        way = (
            self._inverse(reply.destination)
            or self._by_link(upstream if isinstance(upstream, Tunnel) else None)
            or self._routed(reply.destination, shortest=0)
            or self._onward(arrival, stop)
        )
        if way:
            way(reply)

    def relay(self, reply: UdpPacket) -> bool:
        """Pass on another router's reply, if forwarding cannot and there is a way."""
        if reply.ttl <= 1 or self._routed(reply.destination, shortest=1):
            return False
        reply = replace(reply, ttl=reply.ttl - 1)
        if sender := self._trails.get(_trail(reply)):
            self._tap.send_back(sender, reply.encode())
        elif way := self._inverse(reply.destination) or self._by_link(self._upstream(reply)):
            way(reply)
        else:
            return False
        return True

    def _routed(self, address: Address, shortest: int) -> Way | None:
        """As any packet would go: by the longest match of FTN entries and IP routes."""
        routes, host = self._context.routes.table, Prefix.of(address)
        for length in range(host.length, shortest - 1, -1):
            prefix = host.shortened(length)
            if way := self._by_entry(self._context.lfib.ftn.get(prefix)):
                return way
            if (route := routes.get(prefix)) and route.kind is not RouteKind.BLACKHOLE:
                hops = route.toward(address)
                return self._by_nhlfe(Nhlfe((), hops[0])) if hops else None
        return None

    def _inverse(self, address: Address) -> Way | None:
        return self._by_link(self._protocols.tunnel_to(address))

    def _upstream(self, reply: UdpPacket) -> Link | None:
        match Echo.decode(reply.payload).fecs:
            case [*_, LspKey() as key] if key.sender.address == reply.destination:
                return self._protocols.way_upstream(key)
        return None

    def _onward(self, arrival: Arrival, stop: Stop) -> Way | None:
        """On along the LSP, whose tail may have a way back (as for ICMP in RFC 3032, 2.3.2)."""
        beneath = arrival.stack[len(arrival.stack) - stop.depth + 1 :]
        return self._by_entry(stop.entry, tuple(entry.label for entry in beneath))

    def _by_link(self, link: Link | None) -> Way | None:
        return None if link is None else self._by_nhlfe(Nhlfe((), link))

    def _by_entry(self, entry: Entry | None, beneath: tuple[int, ...] = ()) -> Way | None:
        if entry is None or (beneath and entry.bottom_only):
            return None
        ways = (self._by_nhlfe(replace(n, labels=n.labels + beneath)) for n in entry.nhlfes)
        return next(filter(None, ways), None)

    def _by_nhlfe(self, nhlfe: Nhlfe) -> Way | None:
        resolved = self._context.lfib.resolve_nhlfe(nhlfe)
        if resolved is None:
            return None
        send = partial(self._context.frames.send, resolved.neighbor)
        return lambda reply: send(reply.encode(), entries(resolved.labels, ttl=reply.ttl))


def _trail(reply: UdpPacket) -> tuple[Address, int, int]:
    return reply.destination, reply.destination_port, Echo.decode_header(reply.payload).handle
