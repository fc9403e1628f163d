"""The next hops that entries share, each kept equal to its link, its interface and its neighbour.

A next hop is a link and the labels that an NHLFE pushes above its innermost one. So when a lower
LSP or a MAC address changes, one word is stored for each next hop, however many entries use it.
"""

import struct
import threading
from collections.abc import Callable, Iterable, Mapping
from ipaddress import ip_address

from msgspec import Struct

from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import EXPRESS_DEPTH, REWRITE, SPARE_REWRITES, UNUSABLE, Reach
from hlsp.forwarding.xdp.pool import Pool
from hlsp.mpls.entries import NO_MTU_LIMIT, Link, Neighbor, Resolved
from hlsp.mpls.stack import ENTRY_SIZE, MAX_DEPTH, Stack

_LABELS = [struct.Struct(f"!{depth}I") for depth in range(MAX_DEPTH + 1)]
_FULL = "the next-hop table is full; raise `links` in [forwarding]"


class Adjacency(Struct, frozen=True):
    """How frames reach a neighbour."""

    reach: Reach = Reach.DOWN
    interface: int = 0
    device: int = 0  # where XDP sends them
    macs: bytes = b""
    vlan: int = 0
    mtu: int = 0


class Written(Struct, frozen=True):
    """A next hop as the kernel holds it."""

    interface: int
    address: bytes
    mac: bytes | None
    labels: Stack
    mtu: int  # as signalled

    def neighbor(self, interface: str) -> Neighbor:
        return Neighbor(interface, ip_address(self.address))


class NextHopTable:
    """The two maps. Next hop 0 and rewrite 0 are never written, and drop as a link that is down."""

    def __init__(self, forwarder: Forwarder) -> None:
        self.current = forwarder.maps["next_hops"].memory().cast("I")
        self.rewrites = forwarder.maps["rewrites"].memory()

    def read(self, next_hop: int) -> Written | None:
        start = (self.current[next_hop] & ~UNUSABLE) * REWRITE.size
        macs, _, _, _, reach, depth, mtu, stack, interface, _, address = REWRITE.unpack_from(
            self.rewrites, start
        )
        if not address:
            return None
        labels = tuple(word >> 12 for word in _LABELS[depth].unpack_from(stack))
        return Written(interface, address, macs[:6] if reach >= Reach.DIRECT else None, labels, mtu)


class NextHops:
    def __init__(
        self,
        table: NextHopTable,
        hold: Callable[[Neighbor], Adjacency],
        release: Callable[[Neighbor], None],
    ) -> None:
        self.mtus = [0] * len(table.current)  # the most bytes beneath each; 0 until that is known
        self.mtus_changed = False
        self._table = table
        self._hold, self._release = hold, release
        self._users: dict[int, int] = {}
        self._keys: dict[int, tuple[Link, Stack]] = {}
        self._ids: dict[Link, dict[Stack, int]] = {}
        self._links: dict[Link, Resolved] = {}
        self._links_at: dict[Neighbor, set[Link]] = {}
        self._adjacencies: dict[Neighbor, Adjacency] = {}
        self._fence = threading.Lock()
        self._rewrites = Pool(range(1, len(table.rewrites) // REWRITE.size), _FULL)
        self._pool = Pool(range(1, len(table.current) - SPARE_REWRITES), _FULL)

    @property
    def neighbors(self) -> Mapping[Neighbor, Adjacency]:
        return self._adjacencies

    def resolves(self, link: Link | None) -> bool:
        return link in self._links

    def acquire(self, link: Link, labels: Stack) -> int:
        ids = self._ids.get(link)
        if ids is not None and (next_hop := ids.get(labels)) is not None:
            self._users[next_hop] += 1
            return next_hop
        next_hop = self._pool.take()
        self._table.current[next_hop] = UNUSABLE
        self._ids.setdefault(link, {})[labels] = next_hop
        self._keys[next_hop], self._users[next_hop], self.mtus[next_hop] = (link, labels), 1, 0
        had_changed = self.mtus_changed
        self._write(next_hop, link, labels)
        self.mtus_changed = had_changed  # nothing has relied on this one's yet
        return next_hop

    def release(self, next_hop: int) -> None:
        self._users[next_hop] -= 1
        if self._users[next_hop]:
            return
        del self._users[next_hop]
        link, labels = self._keys.pop(next_hop)
        del self._ids[link][labels]
        if not self._ids[link]:
            del self._ids[link]
        if rewrite := self._table.current[next_hop] & ~UNUSABLE:
            self._rewrites.give_back(rewrite)
        self._pool.give_back(next_hop)

    def set_link(self, link: Link, resolved: Resolved | None) -> None:
        old = self._links.pop(link, None)
        if resolved is not None:
            self._links[link] = resolved
        before, after = old.neighbor if old else None, resolved.neighbor if resolved else None
        if before != after:
            self._move(link, before, after)
        if resolved != old:
            self._rewrite((link,))

    def set_adjacency(self, neighbor: Neighbor, adjacency: Adjacency) -> None:
        if self._adjacencies.get(neighbor, adjacency) != adjacency:
            self._adjacencies[neighbor] = adjacency
            self._rewrite(self._links_at[neighbor])

    def _move(self, link: Link, before: Neighbor | None, after: Neighbor | None) -> None:
        if after is not None:
            if after not in self._links_at:
                self._adjacencies[after], self._links_at[after] = self._hold(after), set()
            self._links_at[after].add(link)
        if before is not None:
            self._links_at[before].remove(link)
            if not self._links_at[before]:
                del self._links_at[before], self._adjacencies[before]
                self._release(before)

    def _rewrite(self, links: Iterable[Link]) -> None:
        for link in links:
            if ids := self._ids.get(link):
                for labels, next_hop in ids.items():
                    self._write(next_hop, link, labels)

    def _write(self, next_hop: int, link: Link, own: Stack) -> None:
        current, resolved = self._table.current, self._links.get(link)
        old = current[next_hop] & ~UNUSABLE
        if resolved is None or len(resolved.labels) + len(own) > MAX_DEPTH:
            current[next_hop] = UNUSABLE
        else:
            current[next_hop] = self._new_rewrite(next_hop, resolved, own)
        if old:
            self._rewrites.give_back(old)

    def _new_rewrite(self, next_hop: int, resolved: Resolved, own: Stack) -> int:
        way, labels = self._adjacencies[resolved.neighbor], resolved.labels + own
        signalled = resolved.mtu
        if signalled != NO_MTU_LIMIT:
            signalled = max(0, signalled - ENTRY_SIZE * len(own))
        mtu = max(0, min(signalled, way.mtu - ENTRY_SIZE * len(labels)))
        if mtu and mtu != self.mtus[next_hop]:
            self.mtus[next_hop], self.mtus_changed = mtu, True
        is_express = way.reach is Reach.DIRECT and not way.vlan and len(labels) <= EXPRESS_DEPTH
        express_limit = max(0, mtu - ENTRY_SIZE + 1) if is_express else 0
        rewrite = self._rewrites.take()
        with self._fence:  # where a processor reorders stores, the rewrite still comes first
            REWRITE.pack_into(
                self._table.rewrites,
                rewrite * REWRITE.size,
                *(way.macs, way.vlan.to_bytes(2), express_limit, way.device, way.reach),
                len(labels),
                signalled,
                _LABELS[len(labels)].pack(*[label << 12 for label in labels]),
                way.interface,
                mtu,
                resolved.neighbor.address.packed,
            )
        with self._fence:
            return rewrite if way.reach >= Reach.DIRECT else rewrite | UNUSABLE
