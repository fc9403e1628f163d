"""Admission control on one link, with shared reservations and preemption (RFC 3209, 4.7.3)."""

from collections.abc import Hashable
from itertools import accumulate
from typing import Generic, TypeVar

from msgspec import Struct

from hlsp.te.database import PRIORITIES, UNLIMITED, ByPriority

Holder = TypeVar("Holder")


class Booking(Struct, frozen=True, gc=False):
    """Bookings of one `share` take only as much as the largest, at the best of their priorities."""

    share: Hashable
    bandwidth: int
    priority: int  # the holding priority; 0 is the best


class Pool(Generic[Holder]):
    def __init__(self, capacity: int = UNLIMITED) -> None:
        self.capacity = capacity
        self._bookings: dict[Holder, Booking] = {}
        self._shares: dict[Hashable, tuple[Holder, ...]] = {}
        self._reserved = [0] * PRIORITIES
        self._counts = [0] * PRIORITIES

    @property
    def reserved(self) -> int:
        return sum(self._reserved)

    @property
    def best_priority(self) -> int:
        return next((p for p, count in enumerate(self._counts) if count), PRIORITIES - 1)

    def unreserved(self) -> ByPriority:
        if self.capacity >= UNLIMITED:
            return (UNLIMITED,) * PRIORITIES
        return tuple(max(self.capacity - held, 0) for held in accumulate(self._reserved))

    def room(self, share: Hashable, setup_priority: int) -> int:
        """The most that `share` could hold, by preempting whatever it may."""
        held, priority = self._held(share)
        own = held if priority <= setup_priority else 0
        return max(self.capacity - sum(self._reserved[: setup_priority + 1]) + own, 0)

    def book(self, holder: Holder, booking: Booking | None) -> bool:
        """Set or, with None, end a holder's booking. False if that changes nothing."""
        old = self._bookings.get(holder)
        if booking == old:
            return False
        if old is not None:
            self._tally(old.share, -1)
            del self._bookings[holder]
            if others := tuple(h for h in self._shares.pop(old.share) if h != holder):
                self._shares[old.share] = others
            self._tally(old.share, +1)
        if booking is not None:
            self._tally(booking.share, -1)
            self._bookings[holder] = booking
            self._shares[booking.share] = (*self._shares.get(booking.share, ()), holder)
            self._tally(booking.share, +1)
        return True

    def shed(self, spare: Hashable = None) -> list[Holder]:
        """End bookings until the rest fit: the worst priority first, and of those the largest."""
        shed: list[Holder] = []
        if self.reserved > self.capacity:
            held = {share: self._held(share) for share in reversed(self._shares) if share != spare}
            for share in sorted(held, key=lambda share: held[share][::-1], reverse=True):
                if held[share][0] and self.reserved > self.capacity:
                    shed += self._shares[share]
                    for holder in self._shares[share]:
                        self.book(holder, None)
        return shed

    def _held(self, share: Hashable) -> tuple[int, int]:
        bandwidth, priority = 0, PRIORITIES - 1
        for holder in self._shares.get(share, ()):
            booking = self._bookings[holder]
            bandwidth, priority = max(bandwidth, booking.bandwidth), min(priority, booking.priority)
        return bandwidth, priority

    def _tally(self, share: Hashable, sign: int) -> None:
        if share in self._shares:
            bandwidth, priority = self._held(share)
            self._reserved[priority] += sign * bandwidth
            self._counts[priority] += sign
