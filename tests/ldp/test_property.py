"""After each random event, the tables are what a computation from scratch says they should be."""

import random
from ipaddress import ip_network

import pytest

from hlsp.ldp.wire.addresses import AddressMessage, AddressWithdraw
from hlsp.ldp.wire.fec import Wildcard
from hlsp.ldp.wire.labels import LabelMapping, LabelWithdraw
from hlsp.routing import RouteKind
from tests.ldp.rig import DISCARD, DUAL_STACK, ENABLED, LOCAL, OUTSIDE, P, Peer, Rig, via

PREFIXES = [
    ip_network(text)
    for text in (
        *("0.0.0.0/0", "192.0.2.0/24", "192.0.2.0/25", "192.0.2.0/26", "192.0.2.128/25"),
        *("192.0.2.0/32", "192.0.2.1/32", "192.0.2.63/32", "192.0.2.64/32", "192.0.2.255/32"),
        *("192.0.3.0/32", "::/0", "2001:db8::/32", "2001:db8::/64", "2001:db8::1/128"),
    )
]
POLICIES = [True, True, False, ["192.0.2.0/25"], ["2001:db8::/32", "192.0.2.128/25"]]
ENDS_HERE = "a real label that is popped"


def within(inner, outer):
    return inner.version == outer.version and inner.subnet_of(outer)


def permits(policy, fec):
    return policy if isinstance(policy, bool) else any(within(fec, ip_network(p)) for p in policy)


class World:
    """It keeps what the router has been told, and shares no logic with it."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        policies = dict.fromkeys(["longest_match", "originate", "advertise", "accept"], True)
        self.rig = Rig(control="ordered", transport_preference="ipv4", **policies, **DUAL_STACK)
        self.peers = [
            Peer(self.rig, 20 + n, name) for n, name in enumerate(["e0", "e0", "e1", "e2"])
        ]
        self.routes, self.labels, self.addresses = {}, {}, {}
        for peer in self.peers:
            peer.greeting.dual_stack = 4
            self.reconnect(peer)

    def reconnect(self, peer):
        if peer.up:
            peer.hang_up()
        peer.open()
        self.labels[peer], self.addresses[peer] = {}, {peer.address}

    def happen(self):
        """One event. The router is left to work it out later, so that several may pile up."""
        choose, rig = self.random.choice, self.rig
        peer, prefix, dice = choose(self.peers), choose(PREFIXES), self.random.random()
        fec = P(str(prefix))
        if dice < 0.35:
            some = via(*self.random.sample(self.peers, 2))
            route = choose([None, None, None, via(peer), via(peer), some, LOCAL, OUTSIDE, DISCARD])
            self.routes[prefix] = route
            rig.route(str(prefix), route, settle=False)
        elif dice < 0.75:
            self.labels[peer][prefix] = label = choose([3, 16, 17, 18])
            peer.send(LabelMapping((fec,), label), settle=False)
        elif dice < 0.87:
            self.labels[peer].pop(prefix, None)
            peer.send(LabelWithdraw((fec,)), settle=False)
        elif dice < 0.88:
            self.labels[peer] = {p: n for p, n in self.labels[peer].items() if n != 16}
            peer.send(LabelWithdraw((Wildcard(),), 16), settle=False)
        elif dice < 0.94:
            address = choose([peer, *self.peers[:2]]).address
            self.addresses[peer] ^= {address}
            kind = AddressMessage if address in self.addresses[peer] else AddressWithdraw
            peer.send(kind(4, (address,)), settle=False)
        elif dice < 0.95:
            self.reconnect(peer)
        elif dice < 0.96:
            rig.configure(control=choose(["ordered", "independent"]))
        else:
            key = choose(["longest_match", "longest_match", "originate", "advertise", "accept"])
            rig.configure(**{key: choose(POLICIES)})

    def expected(self, fec):
        """The matched route, the labelled next hops, and what the local label does."""
        config = self.rig.config
        longest = permits(config["longest_match"], fec)
        matches = [
            prefix
            for prefix, route in self.routes.items()
            if route and (prefix == fec or (longest and within(fec, prefix)))
        ]
        if not matches:
            return None, {}, None
        best = max(matches, key=lambda prefix: prefix.prefixlen)
        route, hops = self.routes[best], {}
        for hop in route.next_hops if permits(config["accept"], fec) else ():
            there = (peer for peer in self.peers if peer.interface == hop.interface)
            owner = next((peer for peer in there if hop.address in self.addresses[peer]), None)
            if (label := self.labels.get(owner, {}).get(fec)) is not None:
                hops[hop] = () if label == 3 else (label,)
        local = hops or None
        if not hops and best == fec and fec.prefixlen and permits(config["originate"], fec):
            leaves = all(hop.interface not in ENABLED for hop in route.next_hops)
            if route.kind is RouteKind.LOCAL:
                local = 3
            elif route.next_hops and (leaves or config["control"] == "independent"):
                local = ENDS_HERE
        return best, hops, local if permits(config["advertise"], fec) else None

    def check(self):
        rig, real = self.rig, []
        for prefix in PREFIXES:
            fec = str(prefix)
            route, hops, local = self.expected(prefix)
            assert rig.pushes(fec) == (hops if any(hops.values()) else None)
            [label] = {peer.labels.get(P(fec)) for peer in self.peers}
            if local in (None, 3):
                assert label == local
            else:
                real.append(label)
                assert rig.swaps(fec) == ({} if local is ENDS_HERE else local)
                assert rig.lfib.ilm[label].bottom_only == (local is ENDS_HERE)
            if any(prefix in labels for labels in self.labels.values()):
                assert rig.binding(fec).route == (route and str(route))
        assert sorted(real) == sorted(rig.lfib.ilm) == sorted(rig.lfib.labels.owners)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("burst", [1, 7])
def test_bindings_equal_a_computation_from_scratch(seed, burst):
    world = World(seed)
    for _ in range(300):
        for _ in range(burst):
            world.happen()
        world.rig.settle()
        world.check()
