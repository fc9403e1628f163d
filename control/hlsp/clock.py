"""Time as the core is told it, and the timers that run on it."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from itertools import count

_SMALL_HEAP = 1024


class Clock:
    def __init__(self, now: float) -> None:
        self.now = now
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = count()
        self._prune_at = _SMALL_HEAP

    @property
    def next_deadline(self) -> float | None:
        """Never late, but early where a timer has been put off or cancelled."""
        return self._heap[0][0] if self._heap else None

    def run_due(self, limit: int) -> None:
        heap = self._heap
        for _ in range(limit):
            if not heap or heap[0][0] > self.now:
                return
            when, _, timer = heapq.heappop(heap)
            timer._reached(when)

    def _push(self, when: float, timer: Timer) -> None:
        heap = self._heap
        if len(heap) >= self._prune_at:  # a closed timer may not be due for weeks
            heap[:] = [entry for entry in heap if entry[2]._callback is not None]
            heapq.heapify(heap)
            self._prune_at = max(2 * len(heap), _SMALL_HEAP)
        heapq.heappush(heap, (when, next(self._order), timer))


class Timer:
    """Putting one off touches no heap, since soft state does that at every refresh."""

    __slots__ = ("_callback", "_clock", "_queued", "due")

    def __init__(self, clock: Clock, callback: Callable[[], None]) -> None:
        self._clock = clock
        self._callback: Callable[[], None] | None = callback
        self._queued = math.inf
        self.due = math.inf

    @property
    def running(self) -> bool:
        return self.due != math.inf

    def start(self, delay: float) -> None:
        self.due = self._clock.now + delay
        self._enqueue()

    def hasten(self, delay: float) -> None:
        """Fire within `delay`, or as it was going to if that is sooner."""
        if self._clock.now + delay < self.due:
            self.start(delay)

    def stop(self) -> None:
        self.due = math.inf

    def close(self) -> None:
        """Stop for good, so that the heap no longer keeps the callback's owner alive."""
        self.stop()
        self._callback = None

    def _enqueue(self) -> None:
        if self.due < self._queued:
            self._queued = self.due
            self._clock._push(self.due, self)

    def _reached(self, when: float) -> None:
        if when != self._queued:
            return
        self._queued = math.inf
        if self.due > when:
            self._enqueue()
        elif self._callback is not None:
            self.stop()
            self._callback()
