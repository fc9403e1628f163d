"""One RSVP neighbour: across an interface, or at the far end of an LSP link."""

from __future__ import annotations

import logging
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Protocol

from hlsp.rsvp.hello import HelloSession
from hlsp.rsvp.leases import Leases
from hlsp.rsvp.node import Node, Part
from hlsp.rsvp.outbox import Identifiers, Letter, Objects, Outbox
from hlsp.rsvp.wire import (
    REFRESH_REDUCTION,
    Hello,
    Message,
    MessageIdAck,
    MessageIdList,
    MessageIdNack,
    MessageType,
    RestartCap,
)

log = logging.getLogger(__name__)

IDLE_TIME = 60.0
SILENCE = 3.0


class Side(Protocol):
    """The side of an LSP that faces this neighbour."""

    @property
    def lsp(self) -> Part: ...

    def peer_restarted(self, graceful: bool) -> None: ...


class Peer:
    def __init__(
        self,
        node: Node,
        address: IPv4Address,
        interface: str | None,
        identifiers: Identifiers,
        ready: Callable[[Peer], None],
        instance: int,
        recovery_end: float,
    ) -> None:
        self.address = address
        self.interface = interface  # None across an LSP link
        self.sides: dict[Side, None] = {}
        self.paths = 0  # how many LSPs it has signalled to us
        self.silent = False  # whether it leaves our Paths unanswered, and says nothing else
        self.heard = self._used = node.clock.now
        self.outbox = Outbox(node, identifiers, lambda: ready(self), self._stalled)
        self.leases = Leases(node.clock)
        self.hello = HelloSession(node, self, instance, recovery_end)
        self._node = node
        self._allowance = float(node.config.max_message_rate)

    def __str__(self) -> str:
        return f"{self.address} on {self.interface}" if self.interface else str(self.address)

    @property
    def needed(self) -> bool:
        return bool(self.sides)

    def attach(self, side: Side) -> None:
        self.sides[side] = None
        if len(self.sides) == 1:
            self.hello.begin()

    def admit(self) -> bool:
        """Count one message against its rate."""
        now, rate = self._node.clock.now, self._node.config.max_message_rate
        self._allowance = min(self._allowance + (now - self.heard) * rate, rate)
        self.heard = now
        if self._allowance < 1:
            return False
        self._allowance -= 1
        return True

    def receive(self, message: Message) -> None:
        """Act on the parts of a message that concern the two neighbours and no LSP."""
        self._set_silent(False)
        capable = bool(message.flags & REFRESH_REDUCTION)
        self.outbox.set_reduced(capable and self._node.config.refresh_reduction)
        for item in message.objects:
            if type(item) is MessageIdAck or type(item) is MessageIdNack:
                self.outbox.answered(item)
        if message.type == MessageType.HELLO:
            self.hello.receive(message.required(Hello), message.first(RestartCap))
        elif message.type == MessageType.SREFRESH:
            for summary in message.all(MessageIdList):
                self._refresh(summary)

    def notify(self, letter: Letter) -> None:
        """Send a tear or an error, until it is acknowledged if the neighbour does that."""
        if len(self.outbox.adverts) < 2 * self._node.config.max_lsps_per_neighbor:
            self.outbox.advertise(letter, once=True)
        else:
            self._node.counters["refused_queue_full"] += 1

    def is_idle(self) -> bool:
        now = self._node.clock.now
        if self.sides or self.outbox.adverts:
            self._used = now
        return now - max(self._used, self.heard) >= IDLE_TIME

    def close(self) -> None:
        self.hello.close()
        self.outbox.close()

    def send_hello(self, objects: Objects) -> None:
        self.outbox.send(Letter(MessageType.HELLO, objects))

    def found(self, *, again: bool) -> None:
        if self.sides:
            log.info("RSVP neighbour %s is up", self)
        self.leases.grace_until = 0.0
        if again:
            self.outbox.hurry()

    def fell_silent(self, restart_time: float) -> None:
        self._node.counters["hello_timeouts"] += 1
        log.warning("RSVP neighbour %s is silent; keeping its LSPs %g s", self, restart_time)
        self.leases.grace_until = self._node.clock.now + restart_time

    def lost(self) -> None:
        if self.sides:
            self._node.counters["hello_timeouts"] += 1
            log.warning("RSVP neighbour %s is down: no Hello from it", self)
        self.leases.end_within(0)
        self._set_silent(True)

    def restarted(self, recovery_time: float) -> None:
        how = "gracefully" if recovery_time else "without its forwarding state"
        log.info("RSVP neighbour %s has restarted %s", self, how)
        self.leases.end_within(recovery_time)
        for side in list(self.sides):
            side.peer_restarted(graceful=bool(recovery_time))

    def _stalled(self, asker: Part) -> None:
        if self._node.clock.now - self.heard >= SILENCE:
            self._set_silent(True)
            self._node.agenda.add(asker)

    def _set_silent(self, silent: bool) -> None:
        if silent != self.silent:
            self.silent = silent
            self._node.agenda.extend(side.lsp for side in self.sides)
            if not silent:
                self.outbox.hurry()

    def _refresh(self, summary: MessageIdList) -> None:
        self.leases.follow_epoch(summary.epoch)
        for identifier in summary.identifiers:
            if not self.leases.refresh(identifier):
                self.outbox.answer(MessageIdNack(summary.epoch, identifier))
