"""What a program's tables hold, read with no knowledge of who wrote them."""

from collections.abc import Iterator, Mapping

from hlsp.config.forwarding import CODE_POINTS
from hlsp.forwarding.backend import Traffic
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.index import read_index
from hlsp.forwarding.xdp.layout import (
    ACTION_MASK,
    BOTTOM_ONLY,
    NEXT_HOP_SHIFT,
    NO_SLOT,
    SLOT_OWN,
    Action,
)
from hlsp.forwarding.xdp.next_hops import NextHopTable, Written
from hlsp.forwarding.xdp.slots import Path, SlotTable, label_of, mtu_of
from hlsp.mpls.entries import NO_MTU_LIMIT, Entry, Neighbor, Nhlfe, Owner, Tables
from hlsp.mpls.stack import ENTRY_SIZE, FIRST_UNRESERVED
from hlsp.net import Prefix


class Contents:
    """`names` are the interfaces' by index. An entry that can send nothing is left out."""

    def __init__(self, forwarder: Forwarder, names: Mapping[int, str]) -> None:
        self.macs: dict[Neighbor, bytes] = {}  # of the neighbours that have been read
        self._names = names
        self._table = SlotTable(forwarder)
        self._next_hop_table = NextHopTable(forwarder)
        self._next_hops: dict[int, tuple[Written, Neighbor] | None] = {}
        direct = self._table.filled(FIRST_UNRESERVED, forwarder.settings.labels)
        self._slots: dict[int | Prefix, int] = {label: label for label in direct}
        for key, value in read_index(forwarder):
            if (slot := value & ~SLOT_OWN) != NO_SLOT:
                self._slots[key] = slot

    def tables(self) -> Tables:
        tables = Tables()
        for key, slot in self._slots.items():
            if (entry := self.entry(slot)) is None:
                continue
            if isinstance(key, int):
                tables.labels[key] = entry
            else:
                tables.prefixes[key] = entry
        return tables

    def neighbors(self) -> set[Neighbor]:
        """Those of the entries that have been read, but for ports."""
        found = (each[1] for each in self._next_hops.values() if each is not None)
        return {neighbor for neighbor in found if not neighbor.address.is_unspecified}

    def traffic(self) -> Iterator[tuple[int | Prefix, Traffic]]:
        return ((key, self._table.traffic(slot)) for key, slot in self._slots.items())

    def entry(self, slot: int) -> Entry | None:
        word = self._table.words[slot]
        bottom_only = bool(word & BOTTOM_ONLY)
        if word & ACTION_MASK == Action.POP:
            return Entry((), Owner.STALE, bottom_only=bottom_only)
        if word & ACTION_MASK == Action.PORT:
            found = self._next_hop(word)
            port = found[1].interface if found else None
            return Entry((), Owner.STALE, bottom_only=bottom_only, port=port)
        nhlfes = tuple(filter(None, map(self._nhlfe, self._table.paths(word))))
        return Entry(nhlfes, Owner.STALE, bottom_only=bottom_only) if nhlfes else None

    def _nhlfe(self, path: Path) -> Nhlfe | None:
        word, code_points, weight, is_selective = path
        if (found := self._next_hop(word)) is None:
            return None
        written, neighbor = found
        own, mtu = label_of(word), written.mtu
        if mtu != NO_MTU_LIMIT:
            mtu -= ENTRY_SIZE * len(own)
        dscp = [n for n in range(CODE_POINTS) if code_points >> n & 1] if is_selective else ()
        return Nhlfe(
            written.labels + own, neighbor, min(mtu, mtu_of(word)), weight, frozenset(dscp)
        )

    def _next_hop(self, word: int) -> tuple[Written, Neighbor] | None:
        next_hop = word >> NEXT_HOP_SHIFT
        if next_hop not in self._next_hops:
            self._next_hops[next_hop] = None
            written = self._next_hop_table.read(next_hop)
            if written is not None and written.interface in self._names:
                neighbor = written.neighbor(self._names[written.interface])
                self._next_hops[next_hop] = written, neighbor
                if written.mac is not None:
                    self.macs[neighbor] = written.mac
        return self._next_hops[next_hop]
