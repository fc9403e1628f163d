"""The label that this router has bound to each FEC. A FEC gets its old label back if it can."""

from collections import OrderedDict
from collections.abc import Iterator

from hlsp.ldp.node import Node
from hlsp.mpls.allocator import HOLD_DOWN
from hlsp.mpls.entries import Entry, Owner
from hlsp.mpls.lfib import LfibError
from hlsp.mpls.stack import FIRST_UNRESERVED
from hlsp.net import Prefix


class LocalLabels:
    def __init__(self, node: Node) -> None:
        self.bound: dict[Prefix, int] = {}
        self.remembered: dict[Prefix, int] = {}  # what an earlier daemon bound, and left forwarding
        self._node = node
        self._lfib = node.lfib
        # So that a FEC that flaps does not use up the label space: its label, and when it went.
        self._resting: OrderedDict[Prefix, tuple[int, float]] = OrderedDict()

    def install(self, fec: Prefix, entry: Entry) -> bool:
        """Bind a real label, and say if it is new. After an error, the FEC has the label it had."""
        label = self.bound.get(fec, 0)
        if label >= FIRST_UNRESERVED:
            self._lfib.set_label(label, entry)
            return False
        label = self._take(fec)
        try:
            self._lfib.set_label(label, entry)
        except LfibError:
            self._release(fec, label)
            raise
        self.bound[fec] = label
        self._node.unsaved = True
        return True

    def replace(self, fec: Prefix, null: int | None) -> bool:
        """Bind a null label or none, and say if that is a change."""
        old = self.bound.get(fec)
        if old == null:
            return False
        if old is not None and old >= FIRST_UNRESERVED:
            self._release(fec, old)
        if null is None:
            del self.bound[fec]
        else:
            self.bound[fec] = null
        return True

    def is_still_switched(self, fec: Prefix) -> bool:
        """Whether an earlier daemon's entry for the FEC is forwarding to a next hop."""
        entry = self._lfib.ilm.get(self.remembered.get(fec, 0))
        return entry is not None and entry.owner is Owner.STALE and bool(entry.nhlfes)

    def real(self) -> Iterator[tuple[Prefix, int]]:
        """Every label that a neighbour may be sending."""
        yield from self.remembered.items()
        yield from (item for item in self.bound.items() if item[1] >= FIRST_UNRESERVED)

    def prune(self) -> None:
        oldest = self._node.clock.now - HOLD_DOWN
        while self._resting and next(iter(self._resting.values()))[1] <= oldest:
            self._resting.popitem(last=False)

    def _take(self, fec: Prefix) -> int:
        allocator, now = self._lfib.labels, self._node.clock.now
        if self._resting and (rest := self._resting.pop(fec, None)):
            label, since = rest
            if now - since < HOLD_DOWN and label not in allocator.owners:
                allocator.claim(label, Owner.LDP)
                return label
        return allocator.allocate(Owner.LDP, now, self.remembered.pop(fec, None))

    def _release(self, fec: Prefix, label: int) -> None:
        now = self._node.clock.now
        self._lfib.set_label(label, None)
        self._lfib.labels.release(label, now)
        self._resting[fec] = label, now
        self._node.unsaved = True
