"""A label-switching router as RFC 3031, 3032, 3443 and 6790 describe one, with no eye on speed."""

from collections import Counter
from ipaddress import ip_address

from scapy.layers.inet import IP

from hlsp.forwarding.xdp.layout import Reach
from hlsp.net import Prefix
from tests.forwarding.xdp.rig import ADJACENCIES, PASS, REDIRECT, frame, pop


class Model:
    """Stacks are lists of (label, TTL, class), and packets are scapy's."""

    def __init__(self, tables, pipe):
        self.tables = {0: pop(), 2: pop(), **tables}
        self.pipe = pipe
        self.packets = Counter()

    def forward(self, arrived, packet):
        stack, ttl, is_expired = list(arrived), None, False
        while stack:
            label, own_ttl, traffic_class = stack.pop(0)
            ttl = own_ttl if ttl is None or self.pipe else ttl
            is_expired |= ttl <= 1
            entry = self.tables.get(label)
            if label == 7 and stack:
                stack.pop(0)
            elif entry is not None and not entry.nhlfes:
                self.packets[label] += 1
            elif is_expired:
                return "ttl_expired"
            elif entry is not None:
                return self._send(label, stack, packet, ttl - 1, traffic_class)
            elif label == 1 and stack:
                return "router_alert"
            else:
                return "unknown_label" if label > 15 else "reserved_label"
        return self._route(packet, ttl, is_expired)

    def _route(self, packet, label_ttl, is_expired):
        address = ip_address(packet.dst)
        matches = [key for key in self.tables if isinstance(key, Prefix) and address in key]
        prefix = max(matches, key=lambda match: match.length, default=None)
        entry = self.tables.get(prefix, "route")
        if is_expired and entry != "own":
            return "ttl_expired"
        is_ipv4 = isinstance(packet, IP)
        ttl, tos = (packet.ttl, packet.tos) if is_ipv4 else (packet.hlim, packet.tc)
        ttl = ttl if label_ttl is None or self.pipe else label_ttl
        if entry in ("route", "own") or ttl <= 1:
            return PASS, frame([], _with_ttl(packet, ttl))
        outcome = self._send(prefix, [], _with_ttl(packet, ttl - 1), ttl - 1, tos >> 5)
        is_kernels = outcome == "too_big" and is_ipv4 and label_ttl is None
        return (PASS, frame([], packet)) if is_kernels else outcome

    def _send(self, key, beneath, packet, ttl, traffic_class):
        (nhlfe,) = self.tables[key].nhlfes
        way, size = ADJACENCIES[nhlfe.link], 4 * len(beneath) + len(packet)
        if way.reach < Reach.DIRECT:
            return "link_down" if way.reach is Reach.DOWN else "unresolved_neighbor"
        if size > min(nhlfe.mtu, way.mtu - 4 * len(nhlfe.labels)):
            return "too_big"
        self.packets[key] += 1
        pushed = [(label, 255 if self.pipe else ttl, traffic_class) for label in nhlfe.labels]
        if pushed and isinstance(key, int):
            pushed[-1] = nhlfe.labels[-1], ttl, traffic_class
        elif not pushed and not self.pipe and beneath:
            beneath[0] = beneath[0][0], ttl, beneath[0][2]
        elif not pushed and not self.pipe:
            packet = _with_ttl(packet, ttl)
        return REDIRECT, frame(pushed + beneath, packet, nhlfe.link)


def _with_ttl(packet, ttl):
    changed = packet.copy()
    setattr(changed, "ttl" if isinstance(packet, IP) else "hlim", ttl)
    return changed
