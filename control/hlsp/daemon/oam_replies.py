"""How echo replies get back to the requester, also where no router has an IP route to it.

A trace reaches each router before the next, so each remembers who handed it the request. A reply
with no route retraces those steps, and so never depends on the LSP that is under test.
"""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from hlsp.daemon.context import Context
from hlsp.host.echo import EchoTap, Sender
from hlsp.mpls.entries import Entry, Nhlfe, Tunnel
from hlsp.mpls.stack import entries
from hlsp.net import Address, Prefix
from hlsp.oam.responder import Arrival, Stop
from hlsp.oam.wire.echo import Echo
from hlsp.routing import RouteKind
from hlsp.udp import UdpPacket

MAX_TRAILS = 1024

Way = Callable[[UdpPacket], None]


class Replies:
    def __init__(
        self, context: Context, tap: EchoTap, tunnel_to: Callable[[Address], Tunnel | None]
    ) -> None:
        self._context = context
        self._tap = tap
        self._tunnel_to = tunnel_to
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
        way = (
            self._inverse(reply.destination)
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
        elif way := self._inverse(reply.destination):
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
        tunnel = self._tunnel_to(address)
        return None if tunnel is None else self._by_nhlfe(Nhlfe((), tunnel))

    def _onward(self, arrival: Arrival, stop: Stop) -> Way | None:
        """On along the LSP, whose tail may have a way back (as for ICMP in RFC 3032, 2.3.2)."""
        beneath = arrival.stack[len(arrival.stack) - stop.depth + 1 :]
        return self._by_entry(stop.entry, tuple(entry.label for entry in beneath))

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
