"""What every part of one router's RSVP shares.

The parts are level-triggered. An event only changes a part's inputs and puts the part on the
agenda; its `settle` then works out from scratch what it should be sending and forwarding. So the
order of events does not matter, and a burst of them costs one pass.
"""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Sequence
from ipaddress import IPv4Address
from random import Random
from typing import Protocol

from hlsp.clock import Clock, Timer
from hlsp.config.rsvp import RsvpConfig
from hlsp.mpls.entries import Neighbor
from hlsp.mpls.lfib import Lfib
from hlsp.net import Address
from hlsp.rsvp.wire import TimeValues
from hlsp.te.database import Instances

WAKE_DELAY = 0.02  # gathers a burst of changes before those who wait on them look again
WAKE_INTERVAL = 8.0  # for what changes unannounced, such as room in a table
WAKE_COST = 0.0005  # of rest for each part woken, so that thousands cannot keep the router busy

NextHops = Callable[[Address], Sequence[Neighbor]]


class Part(Protocol):
    def settle(self) -> None: ...


class Agenda:
    def __init__(self, clock: Clock) -> None:
        self._due: OrderedDict[Part, None] = OrderedDict()
        self._waiting: dict[Part, None] = {}
        self._clock = clock
        self._waker = Timer(clock, self._wake_now)
        self._rested = 0.0

    def __bool__(self) -> bool:
        return bool(self._due)

    def add(self, part: Part) -> None:
        self._due[part] = None

    def extend(self, parts: Iterable[Part]) -> None:
        self._due.update(dict.fromkeys(parts))

    def wait(self, part: Part) -> None:
        """Settle `part` again when a link, a route or a resource may have come."""
        self._waiting[part] = None
        self._waker.hasten(WAKE_INTERVAL)

    def wake(self) -> None:
        if self._waiting:
            self._waker.hasten(max(WAKE_DELAY, self._rested - self._clock.now))

    def run(self, limit: int) -> None:
        for _ in range(limit):
            if not self._due:
                return
            self._due.popitem(last=False)[0].settle()

    def _wake_now(self) -> None:
        waiting, self._waiting = self._waiting, {}
        self._rested = self._clock.now + len(waiting) * WAKE_COST
        self.extend(waiting)


class Node:
    def __init__(
        self,
        router_id: IPv4Address,
        lfib: Lfib,
        teds: Instances,
        next_hops: NextHops,
        now: float,
        random: Random,
    ) -> None:
        self.router_id = router_id
        self.lfib = lfib
        self.teds = teds
        self.next_hops = next_hops  # by the IP routes
        self.addresses: set[Address] = {router_id}
        self.random = random
        self.clock = Clock(now)
        self.agenda = Agenda(self.clock)
        self.counters: Counter[str] = Counter()
        self.unsaved = False  # whether anything that a restart needs has changed
        self.configure(RsvpConfig())

    def configure(self, config: RsvpConfig) -> None:
        self.config = config
        self.time_values = TimeValues(round(config.refresh_interval * 1000))

    def refresh_delay(self) -> float:
        """Jittered, so that routers do not fall into step (RFC 2205, 3.7)."""
        return self.config.refresh_interval * self.random.uniform(0.5, 1.5)
