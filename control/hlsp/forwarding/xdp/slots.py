"""Each slot's entry and counters: LFIB entries as words, and words as LFIB entries again."""

import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from hlsp.config.forwarding import CODE_POINTS
from hlsp.forwarding.backend import Traffic
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import (
    ACTION_MASK,
    BOTTOM_ONLY,
    GROUP_SHIFT,
    GROUP_SIZE,
    HAS_LABEL,
    LABEL_SHIFT,
    MAX_PATHS,
    MTU_SHIFT,
    NEXT_HOP_SHIFT,
    PATH,
    U64,
    Action,
)
from hlsp.forwarding.xdp.next_hops import NextHops
from hlsp.forwarding.xdp.pool import REST, TableFullError
from hlsp.mpls.entries import NO_MTU_LIMIT, Neighbor, Nhlfe
from hlsp.mpls.stack import ENTRY_SIZE, MAX_LABEL

Path = tuple[int, int, int, int]  # as layout.PATH

_EVERY_CODE_POINT = (1 << CODE_POINTS) - 1
_SEND, _GROUP, _POP, _PORT = map(int, (Action.SEND, Action.GROUP, Action.POP, Action.PORT))


def label_of(word: int) -> tuple[int, ...]:
    return (word >> LABEL_SHIFT & MAX_LABEL,) if word & HAS_LABEL else ()


def mtu_of(word: int) -> int:
    return word >> MTU_SHIFT & NO_MTU_LIMIT


class SlotTable:
    """The maps, as far as they can be read with no more knowledge than they hold."""

    def __init__(self, forwarder: Forwarder) -> None:
        self.words = forwarder.maps["entries"].memory().cast("Q")
        self.groups = forwarder.maps["groups"]
        self._traffic = forwarder.maps["traffic"].memory().cast("Q")
        self._rows = range(0, len(self._traffic), 2 * len(self.words))

    def filled(self, start: int, stop: int) -> Iterator[int]:
        return itertools.compress(itertools.count(start), self.words[start:stop])

    def paths(self, word: int) -> list[Path]:
        """Those of a group, the one of an entry that sends, or none."""
        action = word & ACTION_MASK
        if action == _GROUP:
            group = self.groups.get(U64.pack(word >> GROUP_SHIFT)) or bytes(GROUP_SIZE)
            return list(PATH.iter_unpack(group[U64.size :]))[: U64.unpack_from(group)[0]]
        return [(word, _EVERY_CODE_POINT, 1, 0)] if word >> NEXT_HOP_SHIFT else []

    def traffic(self, slot: int) -> Traffic:
        step = self._rows.step
        return Traffic(
            sum(self._traffic[2 * slot :: step]), sum(self._traffic[2 * slot + 1 :: step])
        )

    def set_traffic(self, slot: int, traffic: Traffic) -> None:
        for row in self._rows:
            self._traffic[row + 2 * slot] = self._traffic[row + 2 * slot + 1] = 0
        self._traffic[2 * slot], self._traffic[2 * slot + 1] = traffic.packets, traffic.bytes


class Slots:
    """Writes entries. Each write is one store, and what the old entry used is released after it."""

    def __init__(self, table: SlotTable, next_hops: NextHops) -> None:
        self._table = table
        self._words = table.words
        self._next_hops = next_hops
        self._retired: deque[tuple[int, float]] = deque()  # groups, and when they may go
        self._group_ids = itertools.count(1)

    def send(self, slot: int, nhlfes: Sequence[Nhlfe], bottom_only: bool = False) -> None:
        if len(nhlfes) == 1:
            word = self._word(nhlfes[0])
        else:  # with none, it goes by next hop 0, which drops
            word = self._group(nhlfes[:MAX_PATHS]) if nhlfes else _SEND
        self._store(slot, word | BOTTOM_ONLY if bottom_only else word)

    def pop(self, slot: int, bottom_only: bool = False, port: Neighbor | None = None) -> None:
        word = _POP if port is None else self._word(Nhlfe((), port)) & ~ACTION_MASK | _PORT
        self._store(slot, word | BOTTOM_ONLY * bottom_only)

    def clear(self, slot: int) -> None:
        self._store(slot, 0)
        self._table.set_traffic(slot, Traffic())

    def tidy(self) -> None:
        """Delete the groups that no packet can still be about to look up."""
        while self._retired and self._retired[0][1] <= time.monotonic():
            self._table.groups.delete(U64.pack(self._retired.popleft()[0]))

    def mtu(self, slot: int) -> int:
        """The largest packet that fits every path whose MTU is known, or 0."""
        word = self._words[slot]
        if word & ACTION_MASK != _GROUP:
            return self._path_mtu(word)
        mtus = (self._path_mtu(path[0]) for path in self._table.paths(word))
        return min(filter(None, mtus), default=0)

    def _path_mtu(self, word: int) -> int:
        beneath = self._next_hops.mtus[word >> NEXT_HOP_SHIFT]
        if beneath and word & HAS_LABEL:
            beneath = max(0, beneath - ENTRY_SIZE)
        signalled = word >> MTU_SHIFT & NO_MTU_LIMIT
        return beneath if beneath < signalled else signalled

    def _store(self, slot: int, word: int) -> None:
        old, self._words[slot] = self._words[slot], word
        if old & ACTION_MASK == _GROUP:
            self._release(self._table.paths(old))
            self._retired.append((old >> GROUP_SHIFT, time.monotonic() + REST))
        elif next_hop := old >> NEXT_HOP_SHIFT:
            self._next_hops.release(next_hop)

    def _word(self, nhlfe: Nhlfe) -> int:
        labels = nhlfe.labels
        next_hop = self._next_hops.acquire(nhlfe.link, labels[:-1])
        word = next_hop << NEXT_HOP_SHIFT | max(nhlfe.mtu, 0) << MTU_SHIFT | _SEND
        return word | labels[-1] << LABEL_SHIFT | HAS_LABEL if labels else word

    def _group(self, nhlfes: Sequence[Nhlfe]) -> int:
        asked = [sum(1 << dscp for dscp in nhlfe.dscp) for nhlfe in nhlfes]
        left_over = _EVERY_CODE_POINT
        for code_points in asked:
            left_over &= ~code_points
        paths: list[Path] = []
        group = next(self._group_ids)
        try:
            for nhlfe, code_points in zip(nhlfes, asked, strict=True):
                selective = bool(code_points)
                paths.append((self._word(nhlfe), code_points or left_over, nhlfe.weight, selective))
            packed = U64.pack(len(paths)) + b"".join(itertools.starmap(PATH.pack, paths))
            self._table.groups.put(U64.pack(group), packed.ljust(GROUP_SIZE, b"\0"))
        except (OSError, TableFullError) as error:
            self._release(paths)
            raise TableFullError(str(error)) from None
        return group << GROUP_SHIFT | _GROUP

    def _release(self, paths: Iterable[Path]) -> None:
        for word, *_ in paths:
            self._next_hops.release(word >> NEXT_HOP_SHIFT)
