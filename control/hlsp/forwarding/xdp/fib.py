"""Writes LFIB entries into the program's tables. It knows of no interface and of no IP route."""

from collections.abc import Callable
from ipaddress import IPv4Address

from hlsp.forwarding.backend import Traffic
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.index import Index
from hlsp.forwarding.xdp.layout import NO_SLOT, SLOT_OWN
from hlsp.forwarding.xdp.next_hops import Adjacency, NextHops, NextHopTable
from hlsp.forwarding.xdp.pool import Pool, TableFullError
from hlsp.forwarding.xdp.slots import Slots, SlotTable
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe
from hlsp.mpls.stack import FIRST_UNRESERVED, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from hlsp.net import Prefix

Key = int | Prefix | str  # a label, a prefix, or the name of a port

_NOBODY = IPv4Address(0)
_FULL = "the table of prefixes and high labels is full; raise `prefixes` in [forwarding]"


def behind_port(name: str) -> Neighbor:
    """This machine's own IP stack, as the neighbour to which a port's packets are delivered."""
    return Neighbor(name, _NOBODY)


class Fib:
    """A write that finds no room raises TableFullError, and leaves the key with no entry."""

    def __init__(
        self,
        forwarder: Forwarder,
        hold: Callable[[Neighbor], Adjacency],
        release: Callable[[Neighbor], None],
    ) -> None:
        self.next_hops = NextHops(NextHopTable(forwarder), hold, release)
        self._table = SlotTable(forwarder)
        self._slots = Slots(self._table, self.next_hops)
        self._index = Index(forwarder)
        self._direct: int = forwarder.settings.labels  # a label below this is its own slot
        self._pool = Pool(range(self._direct, len(self._table.words)), _FULL)
        self._pooled: dict[Key, int] = {}
        self._exceptions: dict[Prefix, int] = {}  # each one's flags
        for label in (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL):
            self._slots.pop(label)

    def __contains__(self, key: object) -> bool:
        return key in self._pooled

    def slot(self, key: Key) -> int:
        if isinstance(key, int) and key < self._direct:
            return key
        return self._pooled.get(key, NO_SLOT)

    def set_label(self, label: int, entry: Entry) -> None:
        try:
            slot = label if label < self._direct else self._claim(label)
            if entry.nhlfes:
                self._slots.send(slot, entry.nhlfes, entry.bottom_only)
            else:
                port = None if entry.port is None else behind_port(entry.port)
                self._slots.pop(slot, entry.bottom_only, port)
            if label >= self._direct:
                self._index.set(label, slot)
        except TableFullError:
            self.remove(label)
            raise

    def set_prefix(self, prefix: Prefix, entry: Entry) -> int:
        """Returns its `mtu`."""
        slot = self._pooled.get(prefix)
        try:
            if slot is None:
                slot = self._pooled[prefix] = self._pool.take()
                self._slots.send(slot, entry.nhlfes)
                self._index.set(prefix, slot | self._exceptions.get(prefix, 0))
            else:
                self._slots.send(slot, entry.nhlfes)
        except TableFullError:
            self.remove(prefix)
            raise
        return self._slots.mtu(slot)

    def set_port(self, name: str, nhlfe: Nhlfe | None) -> None:
        self._slots.send(self._claim(name), () if nhlfe is None else (nhlfe,))

    def remove(self, key: Key) -> None:
        if isinstance(key, int) and key < self._direct:
            self._slots.clear(key)
        elif (slot := self._pooled.pop(key, None)) is not None:
            if not isinstance(key, str):
                self._publish(key)
            self._slots.clear(slot)
            self._pool.give_back(slot)

    def set_exception(self, prefix: Prefix, *, is_own: bool) -> None:
        """Leave a prefix to the kernel. An entry of the same length wins, unless it `is_own`."""
        self._exceptions[prefix] = SLOT_OWN * is_own
        try:
            self._publish(prefix)
        except TableFullError:
            del self._exceptions[prefix]
            raise

    def remove_exception(self, prefix: Prefix) -> None:
        if self._exceptions.pop(prefix, None) is not None:
            self._publish(prefix)

    def tidy(self) -> None:
        self._slots.tidy()

    def mtu(self, prefix: Prefix) -> int:
        """The largest IP packet that the entry can take, or 0 if that is not known."""
        return self._slots.mtu(self._pooled[prefix])

    def traffic(self) -> tuple[dict[int, Traffic], dict[Prefix, Traffic]]:
        table = self._table
        direct = table.filled(FIRST_UNRESERVED, self._direct)
        labels, prefixes = {label: table.traffic(label) for label in direct}, {}
        for key, slot in self._pooled.items():
            if isinstance(key, Prefix):
                prefixes[key] = table.traffic(slot)
            elif isinstance(key, int):
                labels[key] = table.traffic(slot)
        return labels, prefixes

    def set_traffic(self, key: Key, traffic: Traffic) -> None:
        if (slot := self.slot(key)) != NO_SLOT:
            self._table.set_traffic(slot, traffic)

    def _claim(self, key: Key) -> int:
        slot = self._pooled.get(key)
        if slot is None:
            slot = self._pooled[key] = self._pool.take()
        return slot

    def _publish(self, key: int | Prefix) -> None:
        slot = self._pooled.get(key)
        flags = self._exceptions.get(key) if isinstance(key, Prefix) else None
        self._index.set(key, slot if flags is None else (slot or NO_SLOT) | flags)
