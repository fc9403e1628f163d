"""The router's one label space.

A label belongs to one owner from `allocate` or `claim` until `release`. It then rests for
`hold_down` seconds, because packets and slow neighbours may still carry it.
"""

from collections import OrderedDict
from collections.abc import Mapping

from hlsp.errors import HlspError
from hlsp.mpls.entries import Owner

HOLD_DOWN = 180.0  # outlasts an RSVP reservation whose ResvTear was lost


class LabelError(HlspError):
    """No label is free, or the one asked for is taken."""


class LabelAllocator:
    def __init__(self, dynamic: range, hold_down: float = HOLD_DOWN) -> None:
        self.dynamic = dynamic
        self._hold_down = hold_down
        self._unused = iter(dynamic)
        self._owners: dict[int, Owner] = {}
        self._resting: OrderedDict[int, float] = OrderedDict()  # label: when it was released

    @property
    def owners(self) -> Mapping[int, Owner]:
        return self._owners

    def allocate(self, owner: Owner, now: float, preferred: int | None = None) -> int:
        """Take a dynamic label: `preferred`, if an earlier daemon left it, or the longest free."""
        if preferred is not None and self._owners.get(preferred) is Owner.STALE:
            label = preferred
        else:
            label = self._next_free(now)
        self._owners[label] = owner
        return label

    def claim(self, label: int, owner: Owner) -> None:
        """Take one particular label, which may lie outside the dynamic range."""
        holder = self._owners.get(label, owner)
        if holder not in (owner, Owner.STALE):
            raise LabelError(f"label {label} is in use by {holder}")
        self._resting.pop(label, None)
        self._owners[label] = owner

    def release(self, label: int, now: float) -> None:
        del self._owners[label]
        if label in self.dynamic:
            self._resting[label] = now

    def _next_free(self, now: float) -> int:
        for label in self._unused:
            if label not in self._owners and label not in self._resting:
                return label
        oldest = next(iter(self._resting), None)
        if oldest is None or now - self._resting[oldest] < self._hold_down:
            raise LabelError(
                f"no label is free from {self.dynamic.start} to {self.dynamic.stop - 1}; "
                "widen the range in [labels]"
            )
        del self._resting[oldest]
        return oldest
