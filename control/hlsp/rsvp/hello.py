"""Whether a neighbour is alive, and whether it has restarted (RFC 3209, 5; RFC 3473, 9.3).

A neighbour that has never answered a Hello is never missed: its state just times out.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import Protocol

from hlsp.clock import Timer
from hlsp.rsvp.node import Node
from hlsp.rsvp.wire import Hello, RestartCap, RsvpObject

MISSED_INTERVALS = 3.5
LONGEST_RESTART = 3600.0  # whatever a neighbour asks for


class Liveness(Enum):
    UNKNOWN = auto()
    UP = auto()
    RESTARTING = auto()  # silent, but still forwarding
    LOST = auto()


class Listener(Protocol):
    @property
    def needed(self) -> bool:
        """Whether it shares an LSP with us. Only then is it asked, and so expected to answer."""

    def send_hello(self, objects: tuple[RsvpObject, ...]) -> None: ...

    def found(self, *, again: bool) -> None:
        """It answers, for the first time or after a silence."""

    def fell_silent(self, restart_time: float) -> None: ...

    def lost(self) -> None: ...

    def restarted(self, recovery_time: float) -> None:
        """It has lost its state and, if `recovery_time` is 0, its forwarding too."""


class HelloSession:
    def __init__(self, node: Node, listener: Listener, instance: int, recovery_end: float) -> None:
        self.state = Liveness.UNKNOWN
        self._node = node
        self._listener = listener
        self._ours = instance
        self._theirs = 0
        self._recovery_end = recovery_end  # of our own restart
        self._restart_time = 0.0
        self._poll = Timer(node.clock, self._request)
        self._silence = Timer(node.clock, self._missed)

    @property
    def missing(self) -> bool:
        return self.state in (Liveness.RESTARTING, Liveness.LOST)

    def begin(self) -> None:
        """The neighbour is needed from now on."""
        if self.state is Liveness.UP:
            self._silence.start(self._node.config.hello_interval * MISSED_INTERVALS)
        self._request()

    def receive(self, hello: Hello, capability: RestartCap | None) -> None:
        if hello.src_instance and (not hello.ack or hello.dst_instance == self._ours):
            self._hear(hello.src_instance, capability)
        if not hello.ack:
            self._send(ack=True)

    def close(self) -> None:
        self._poll.close()
        self._silence.close()

    def _request(self) -> None:
        config = self._node.config
        self._poll.start(config.hello_interval)
        if config.hello and self._listener.needed:
            self._send(ack=False)

    def _hear(self, instance: int, capability: RestartCap | None) -> None:
        config = self._node.config
        if capability is None or not config.graceful_restart:
            capability = RestartCap(0, 0)
        self._restart_time = min(capability.restart_ms / 1000, LONGEST_RESTART)
        before, was = self._theirs, self.state
        self._theirs, self.state = instance, Liveness.UP
        self._silence.start(config.hello_interval * MISSED_INTERVALS)
        if before and before != instance:
            self._listener.restarted(min(capability.recovery_ms / 1000, LONGEST_RESTART))
        elif was is not Liveness.UP:
            self._listener.found(again=was is not Liveness.UNKNOWN)

    def _missed(self) -> None:
        unasked = self.state is Liveness.UP and not self._listener.needed
        if unasked or not self._node.config.hello:
            self.state = Liveness.UNKNOWN
        elif self.state is Liveness.UP and self._restart_time:
            self.state = Liveness.RESTARTING
            self._silence.start(self._restart_time)
            self._listener.fell_silent(self._restart_time)
        else:
            # A new instance tells the neighbour, should it still hear us, that its state is gone.
            self.state, self._theirs, self._recovery_end = Liveness.LOST, 0, 0.0
            self._ours = self._ours % 0xFFFFFFFF + 1
            self._listener.lost()

    def _send(self, *, ack: bool) -> None:
        config = self._node.config
        theirs = 0 if self.missing else self._theirs
        objects: tuple[RsvpObject, ...] = (Hello(self._ours, theirs, ack),)
        if config.graceful_restart:
            recovery = config.recovery_time if self._node.clock.now < self._recovery_end else 0
            objects += (RestartCap(round(config.restart_time * 1000), round(recovery * 1000)),)
        self._listener.send_hello(objects)
