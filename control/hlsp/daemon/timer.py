"""Wakes a protocol core at the deadline that it offers."""

import asyncio
from collections.abc import Callable

PAUSE_AFTER_FAULT = 1.0


class DeadlineTimer:
    """Calls `expire(now)` when `next_deadline()` has come. Call `rearm` after feeding the core."""

    def __init__(
        self, next_deadline: Callable[[], float | None], expire: Callable[[float], None]
    ) -> None:
        self._next_deadline = next_deadline
        self._expire = expire
        self._handle: asyncio.TimerHandle | None = None
        self._closed = False

    def rearm(self) -> None:
        deadline = self._next_deadline()
        # A deadline that has moved later is left alone: waking early costs less than rescheduling.
        if deadline is not None and (self._handle is None or deadline < self._handle.when()):
            self._wake_at(deadline)

    def close(self) -> None:
        self._closed = True
        if self._handle is not None:
            self._handle.cancel()

    def _wake_at(self, when: float) -> None:
        if self._handle is not None:
            self._handle.cancel()
        if not self._closed:
            self._handle = asyncio.get_running_loop().call_at(when, self._wake)

    def _wake(self) -> None:
        self._handle = None
        now = asyncio.get_running_loop().time()
        try:
            deadline = self._next_deadline()
            if deadline is not None and deadline <= now:
                self._expire(now)
        except Exception:  # the core's timers must neither stop nor spin
            self._wake_at(now + PAUSE_AFTER_FAULT)
            raise
        self.rearm()
