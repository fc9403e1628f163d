"""Routers in memory, with real LFIBs and responders, and nested LSPs laid by hand.

A --- B --- C --- D --- E      "outer" runs from B to D, and "inner" from A to E through it.
"""

from ipaddress import IPv4Address, IPv4Interface

from msgspec.structs import replace

from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner, Tunnel
from hlsp.mpls.lfib import Lfib
from hlsp.mpls.stack import entries, pushed
from hlsp.net import Interface, Prefix
from hlsp.oam.lsr import Binding, Lsr
from hlsp.oam.responder import Arrival, respond, walk
from hlsp.oam.trace import Trace
from hlsp.oam.wire.echo import PORT, Echo
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.wire import SenderTemplate, Session
from hlsp.udp import UdpPacket

NAMES = "ABCDE"
ADDRESSES = {name: IPv4Address(f"198.51.100.{n}") for n, name in enumerate(NAMES, 1)}
INNER = Prefix.parse("203.0.113.0/24")
OUTER = LspKey(Session(ADDRESSES["D"], 1, ADDRESSES["B"]), SenderTemplate(ADDRESSES["B"], 1))


def to(name):
    return Neighbor("lan", ADDRESSES[name])


class Bindings(dict):
    binding = dict.get

    def fec_of(self, tunnel):
        return OUTER


def arrival(request, stack):
    packet = UdpPacket(ADDRESSES["A"], IPv4Address("127.0.0.1"), 4000, PORT, request, 1, True)
    return Arrival("lan", tuple(stack), packet)


class Network(dict):
    def __init__(self, outer_egress=41, inner_egress=50, pipe=False):
        for name, address in ADDRESSES.items():
            lan = Interface("lan", 2, addresses=(IPv4Interface((address, 24)),))
            lfib = Lfib(LabelAllocator(range(16, 100)))
            self[name] = Lsr(address, lfib, {"lan": lan}, Bindings(), pipe)
        self.silent = set()
        self.first = Nhlfe((20,), to("B"))
        self["B"].lfib.set_tunnel(Tunnel("outer"), Nhlfe((31,), to("C")))
        self.bind("C", OUTER, 31, Nhlfe(pushed(outer_egress), to("D")))
        self.bind("D", OUTER, outer_egress)
        self.bind("B", INNER, 20, Nhlfe((40,), Tunnel("outer")))
        self.bind("D", INNER, 40, Nhlfe(pushed(inner_egress), to("E")))
        self.bind("E", INNER, inner_egress)

    def bind(self, name, fec, label, *nhlfes):
        self[name].signalling[fec] = Binding(label, egress=not nhlfes)
        if label >= 16:
            self[name].lfib.set_label(label, Entry(nhlfes, Owner.RSVP, fec))

    def send(self, request, ttl=255):
        """Forward it from A. Returns who answered, and the reply."""
        name, stack = "B", entries(self.first.labels, ttl=ttl)
        while True:
            lsr = self[name]
            if reply := respond(lsr, arrival(request.encode(), stack), 0):
                return (None, None) if name in self.silent else (name, Echo.decode(reply.encode()))
            stop = walk(lsr, tuple(stack))
            if stop.entry is None:
                return None, None
            nhlfe = stop.entry.nhlfes[-1]
            resolved = lsr.lfib.resolve_nhlfe(nhlfe)
            ttl = stack[-stop.depth if lsr.pipe else 0].ttl - 1
            beneath = stack[len(stack) - stop.depth + 1 :]
            stack = entries(resolved.labels, ttl=ttl) + beneath
            if stack and not lsr.pipe:
                stack[0] = replace(stack[0], ttl=ttl)
            elif isinstance(nhlfe.link, Tunnel):
                stack[0] = replace(stack[0], ttl=255)
            name = NAMES[resolved.neighbor.address.packed[-1] - 1]

    def trace(self):
        """Who answered at each TTL, and the steps."""
        trace, names, steps = Trace(INNER, self["A"].downstream(self.first, INNER)), "", []
        while not trace.done:
            name, reply = self.send(trace.request(), trace.ttl)
            if step := trace.record(reply):
                names += name or "*"
                steps.append(step)
        return names, steps
