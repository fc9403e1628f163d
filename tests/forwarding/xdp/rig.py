"""The real program and its tables, run by BPF_PROG_TEST_RUN. It is attached to nothing."""

from functools import cache
from ipaddress import ip_address

from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether

from hlsp.config.forwarding import ForwardingConfig
from hlsp.config.router import RouterConfig
from hlsp.forwarding.xdp.attachments import Arrival, Arrivals
from hlsp.forwarding.xdp.bpf import Ring
from hlsp.forwarding.xdp.contents import Contents
from hlsp.forwarding.xdp.fib import Fib, behind_port
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import Reach, Role
from hlsp.forwarding.xdp.next_hops import Adjacency
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner, Resolved
from hlsp.net import Prefix

DROP, PASS, REDIRECT = 1, 2, 4
LOOPBACK = 1  # the interface that a test run's frames are said to come from
OURS, UPSTREAM = "02:00:00:00:00:01", "02:00:00:00:00:02"

EAST, WEST, TAGGED, NARROW, SILENT, CUT = (
    Neighbor(f"e{n}", ip_address(f"198.51.100.{n}")) for n in range(10, 16)
)
PORT = behind_port("e16")


def _adjacency(index, reach=Reach.DIRECT, vlan=0, mtu=1500):
    return Adjacency(
        reach, index, index, bytes([2, 0, 0, 0, 1, index, 2, 0, 0, 0, 2, index]), vlan, mtu
    )


ADJACENCIES = {
    EAST: _adjacency(10),
    WEST: _adjacency(11),
    TAGGED: _adjacency(12, vlan=77),
    NARROW: _adjacency(13, mtu=100),
    SILENT: _adjacency(14, Reach.UNRESOLVED),
    CUT: _adjacency(15, Reach.DOWN),
    PORT: _adjacency(16),
}


def send(*labels, to=EAST, **keys):
    return Entry((Nhlfe(labels, to, **keys),), Owner.STATIC)


def pop(**keys):
    return Entry((), Owner.STATIC, **keys)


def ip(dst="203.0.113.9", ttl=64, dscp=0, size=20, sport=4000, **keys):
    if ":" in dst:
        header = IPv6(**{"src": "2001:db8:f::1"} | keys, dst=dst, hlim=ttl, tc=dscp << 2)
    else:
        header = IP(**{"src": "192.0.2.9"} | keys, dst=dst, ttl=ttl, tos=dscp << 2)
    return header / UDP(sport=sport, dport=9) / bytes(n % 256 for n in range(size))


def frame(stack, payload, to=None, vlan=0):
    """Each of `stack` is (label, TTL) or (label, TTL, class). It arrives, or leaves `to`."""
    macs, vlan = (OURS, UPSTREAM), vlan if to is None else ADJACENCIES[to].vlan
    if to is not None:
        macs = ADJACENCIES[to].macs[:6].hex(":"), ADJACENCIES[to].macs[6:].hex(":")
    header = _ethernet(*macs, vlan, MPLS if stack else type(payload))
    labels = (
        bytes(MPLS(label=label, ttl=ttl, cos=sum(cos), s=depth == len(stack)))
        for depth, (label, ttl, *cos) in enumerate(stack, 1)
    )
    return header + b"".join(labels) + bytes(payload)  # scapy's `/` would copy every layer


@cache
def _ethernet(dst, src, vlan, carried):
    header = Ether(dst=dst, src=src) / Dot1Q(vlan=vlan) if vlan else Ether(dst=dst, src=src)
    return bytes(header / carried())[: len(header)]


class Rig:
    def __init__(self, last_label=19_999, **forwarding):
        sizes = {"labels": {"last": last_label}, "forwarding": forwarding}
        self.forwarder, _ = Forwarder.load(RouterConfig(router_id="192.0.2.1", **sizes))
        self.fib = Fib(self.forwarder, ADJACENCIES.__getitem__, lambda _: None)
        self.arrivals = Arrivals(self.forwarder)
        self._keys = set()
        self._exceptions = set()
        self.reset()

    def reset(self, entries=(), **forwarding):
        for key in self._keys:
            self.fib.remove(key)
        for prefix in self._exceptions:
            self.fib.remove_exception(prefix)
        self._keys, self._exceptions = set(), set()
        for neighbor, adjacency in ADJACENCIES.items():
            self.fib.next_hops.set_link(neighbor, Resolved(neighbor))
            self.fib.next_hops.set_adjacency(neighbor, adjacency)
        self.forwarder.configure(ForwardingConfig(**{"punt_rate": 1_000_000} | forwarding))
        self.forwarder.maps["punts_due"].memory()[:] = bytes(32)
        self.arrive_as(Role.LISTED)
        punts = Ring(self.forwarder.maps["punts"])
        punts.read(1 << 20)
        punts.close()
        for key, entry in dict(entries).items():
            self.set(key, entry)

    def set(self, key, entry):
        """In place of an entry, "route" is an IP route, and "own" an address of this machine."""
        key = Prefix.parse(key) if isinstance(key, str) else key
        if entry in ("route", "own"):
            self._exceptions.add(key)
            self.fib.set_exception(key, is_own=entry == "own")
        else:
            self._keys.add(key)
            (self.fib.set_label if isinstance(key, int) else self.fib.set_prefix)(key, entry)

    def arrive_as(self, role, slot=0, vlan=0):
        self.arrivals.keep_only(set())
        mac = bytes.fromhex(OURS.replace(":", ""))
        self.arrivals.set(Arrival(LOOPBACK, vlan, role, slot, LOOPBACK, mac))

    def close_express(self):
        self.forwarder.maps["doors"].memory().cast("Q")[LOOPBACK] = 0

    def run(self, arriving):
        """The verdict and the frame; or, if it was dropped or punted, just the cause."""
        before = self.causes()
        after = self.forwarder.program.test_run(arriving, LOOPBACK)
        causes = [cause for cause, count in self.causes().items() if count != before[cause]]
        if not causes:
            return after.verdict, after.frame
        assert after.frame == arriving, "what is not forwarded must not be changed"
        (cause,) = causes
        is_heard = cause in ("ttl_expired", "router_alert", "echo_request")
        assert after.verdict == (PASS if is_heard else DROP)
        return cause

    def causes(self):
        return self.forwarder.outcomes("DROP") | self.forwarder.outcomes("PUNT")

    def tables(self):
        names = {way.interface: neighbor.interface for neighbor, way in ADJACENCIES.items()}
        return Contents(self.forwarder, names).tables()
