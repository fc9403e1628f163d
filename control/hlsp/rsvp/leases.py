"""What one neighbour has told us, which lasts only while it keeps telling (RFC 2205, 3.7)."""

from __future__ import annotations

from collections.abc import Callable

from hlsp.clock import Clock, Timer
from hlsp.rsvp.wire import MessageId, TimeValues

LIFETIME = (3 + 0.5) * 1.5  # refresh periods: K = 3
SHORTEST_PERIOD = 0.1


class Lease:
    """The lifetime of one Path's or one Resv's state."""

    __slots__ = ("_expired", "_leases", "_timer", "heard", "id", "period")

    def __init__(self, leases: Leases, expired: Callable[[], None]) -> None:
        self._leases = leases
        self._expired = expired
        self._timer = Timer(leases.clock, self._timed_out)
        self.id: int | None = None  # of the latest message about it
        self.heard = self.period = 0.0
        leases.all[self] = None

    @property
    def running(self) -> bool:
        return self._timer.running

    def outranks(self, stamp: MessageId | None) -> bool:
        """Whether a message is older than one already acted on (RFC 2961, 4.5)."""
        if stamp is None or self.id is None:
            return False
        return 0 < (self.id - stamp.identifier) & 0xFFFFFFFF < 1 << 31

    def is_retry(self, stamp: MessageId | None) -> bool:
        """Whether the sender is asking again, where a refresh would need no answer."""
        if stamp is not None:
            return stamp.identifier != self.id
        return self._leases.clock.now - self.heard < self.period / 2

    def renew(self, stamp: MessageId | None, time_values: TimeValues) -> None:
        self.period = max(time_values.refresh_ms / 1000, SHORTEST_PERIOD)
        self._identify(stamp)
        self._refresh()

    def end(self, stamp: MessageId | None = None) -> None:
        """The state is gone, and no message from before `stamp` may bring it back."""
        self._timer.stop()
        if stamp is not None:
            self._identify(stamp)

    def close(self) -> None:
        self._timer.close()
        self._identify(None)
        del self._leases.all[self]

    def _refresh(self) -> None:
        self.heard = self._leases.clock.now
        self._timer.start(self.period * LIFETIME)

    def _identify(self, stamp: MessageId | None) -> None:
        by_id = self._leases._by_id
        if self.id is not None:
            others = tuple(lease for lease in by_id.pop(self.id) if lease is not self)
            if others:
                by_id[self.id] = others
        self.id = None if stamp is None else stamp.identifier
        if self.id is not None:
            by_id[self.id] = (*by_id.get(self.id, ()), self)

    def _timed_out(self) -> None:
        grace = self._leases.grace_until - self._leases.clock.now
        if grace > 0:
            self._timer.start(grace)
        else:
            self._expired()


class Leases:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.all: dict[Lease, None] = {}
        self.grace_until = 0.0  # none expires before this, while the neighbour restarts
        self._epoch: int | None = None
        self._by_id: dict[int, tuple[Lease, ...]] = {}  # one Resv may speak for several senders

    def follow_epoch(self, epoch: int) -> None:
        if epoch != self._epoch:
            self._epoch = epoch
            self._by_id.clear()
            for lease in self.all:
                lease.id = None

    def refresh(self, identifier: int) -> bool:
        """Renew what a summary names. False if that is not here."""
        found = False
        for lease in self._by_id.get(identifier, ()):
            if lease.running:
                lease._refresh()
                found = True
        return found

    def end_within(self, delay: float) -> None:
        """Everything expires then, unless the neighbour has said it again."""
        self.grace_until = 0.0
        for lease in self.all:
            if lease.running:
                lease._timer.start(delay)
