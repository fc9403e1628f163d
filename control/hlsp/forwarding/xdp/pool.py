"""Places in a table. One that is given back rests, since a packet may still be reading it."""

import time
from collections import deque

REST = 0.005  # seconds, where a packet takes microseconds


class TableFullError(Exception):
    """The message names the table, and the setting that enlarges it."""


class Pool:
    def __init__(self, places: range, when_full: str) -> None:
        self._unused = iter(places)
        self._resting: deque[tuple[int, float]] = deque()
        self._when_full = when_full

    def take(self) -> int:
        if self._resting and time.monotonic() >= self._resting[0][1]:
            return self._resting.popleft()[0]
        for place in self._unused:
            return place
        if not self._resting:
            raise TableFullError(self._when_full)
        place, rested_at = self._resting.popleft()
        time.sleep(max(0.0, rested_at - time.monotonic()))
        return place

    def give_back(self, place: int) -> None:
        self._resting.append((place, time.monotonic() + REST))
