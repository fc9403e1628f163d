"""One TCP connection to a peer: its state machine, framing and timers (RFC 5036, 2.5.3 to 2.5.6).

    CONNECTING ── connected: send Initialization ──► OPENSENT ── Initialization: send KeepAlive ─┐
    INITIALIZED ── Initialization: send Initialization and KeepAlive ──► OPENREC ◄───────────────┘
    OPENREC ── KeepAlive ──► OPERATIONAL

Any other message before OPERATIONAL, a fatal error on either side, or silence leads to CLOSED.
"""

from __future__ import annotations

import logging
from collections import Counter
from enum import StrEnum
from typing import Protocol

from msgspec import Struct

from hlsp.clock import Timer
from hlsp.ldp.actions import Close, Send, SetReading
from hlsp.ldp.node import Node
from hlsp.ldp.wire.labels import LabelMessage
from hlsp.ldp.wire.pdu import Unreadable, decode_pdu, encode_message, pack_pdus, pdu_size
from hlsp.ldp.wire.session import (
    CAPABILITIES,
    DEFAULT_PDU_LENGTH,
    VERSION,
    Capability,
    FaultTolerance,
    Initialization,
    KeepAlive,
    Notification,
)
from hlsp.ldp.wire.status import LdpError, Status, describe
from hlsp.ldp.wire.tlv import LdpId, Message, TlvType
from hlsp.net import Prefix

log = logging.getLogger(__name__)

OPEN_TIME = 15.0  # to connect, and again to agree on the session
KEEPALIVES_PER_HOLD = 3
SMALLEST_PDU_LENGTH = 256  # a proposal below it stands for the default
MOST_RETURNED = 200  # bytes of TLVs that a Notification quotes, so that it fits any PDU
MOST_UNSENT = 1 << 20  # answers that may wait for a peer to read

_TIMEOUTS = (Status.HOLD_TIMER_EXPIRED, Status.KEEPALIVE_TIMER_EXPIRED)


class State(StrEnum):
    CONNECTING = "connecting"
    INITIALIZED = "initialized"
    OPENSENT = "opensent"
    OPENREC = "openrec"
    OPERATIONAL = "operational"
    CLOSED = "down"


class Ending(Struct, frozen=True):
    cause: str
    graceful: bool = False  # the peer may still be forwarding (RFC 3478, 3.3)
    rejected: bool = False  # one side refused the other's Initialization


class Owner(Protocol):
    id: LdpId

    def fault_tolerance(self) -> FaultTolerance | None: ...

    def session_up(self, session: Session) -> None: ...

    def session_down(self, session: Session, ending: Ending) -> None: ...

    def has_output(self) -> None: ...

    def handle(self, message: Message) -> None: ...


class Session:
    def __init__(self, node: Node, owner: Owner, connection: int, *, active: bool) -> None:
        self.connection = connection
        self.active = active
        self.state = State.CONNECTING if active else State.INITIALIZED
        self.up_at: float | None = None
        self.keepalive_time = node.config.keepalive_time
        self.max_pdu_length = DEFAULT_PDU_LENGTH
        self.capabilities: set[TlvType] = set()  # the peer's
        self.fault_tolerance: FaultTolerance | None = None  # the peer's, if both sides have it
        self.blocked = False
        self.sent = self.received = 0  # messages
        self._node = node
        self._owner = owner
        self._incoming = bytearray()
        self._outgoing: list[bytes] = []
        self._paid_until = 0.0  # when the messages read so far fit the permitted rate
        self._advised: Counter[int] = Counter()
        self._hold = Timer(node.clock, self._time_out)
        self._keepalive = Timer(node.clock, self.probe)
        self._stall = Timer(node.clock, self._give_up_sending)
        self._throttle = Timer(node.clock, self._read)
        self._hold.start(OPEN_TIME)
        if not active:
            self._read()

    def connected(self) -> None:
        self._read()
        self._hold.start(OPEN_TIME)
        self._send_initialization()
        self.state = State.OPENSENT

    def receive(self, data: bytes) -> None:
        incoming, before = self._incoming, self.received
        incoming += data
        try:
            while self.state is not State.CLOSED and (
                size := pdu_size(incoming, self.max_pdu_length)
            ):
                pdu = decode_pdu(bytes(incoming[:size]))
                del incoming[:size]
                self.received += len(pdu.messages)
                self._receive_pdu(pdu.sender, pdu.messages)
        except LdpError as error:
            self._node.counters["protocol_errors"] += 1
            self.close(error.status, f"it sent {error}", returned=error.returned)
        self._node.counters["messages_received"] += self.received - before
        if self.received > before and self.state is State.OPERATIONAL:
            self._hold.start(self._charge(self.received - before) + self.keepalive_time)

    def send(self, message: Message) -> None:
        if not self._outgoing:
            self._owner.has_output()
        data = self._numbered(message)
        if _ends_with_fec(message):  # Wireshark reads past a short FEC TLV that ends a PDU
            data += self._numbered(KeepAlive())
        self._outgoing.append(data)

    def send_label(self, kind: type[LabelMessage], fec: Prefix, label: int) -> None:
        """As `send`, and several times quicker."""
        if not self._outgoing:
            self._owner.has_output()
        self.sent += 1
        self._outgoing.append(kind.encode_plain(self.sent & 0xFFFFFFFF, fec, label))

    def notify(self, status: Status, about: Message, returned: bytes = b"") -> None:
        """Tell the peer of something that does not end the session."""
        self._node.counters["notifications_sent"] += 1
        self.send(Notification.of(status, about, returned[:MOST_RETURNED]))

    def probe(self) -> None:
        if self.state is State.OPERATIONAL and not self._outgoing:
            self.send(KeepAlive())

    def flush(self) -> None:
        if not self.blocked:
            self._write()
        elif len(self._outgoing) > MOST_UNSENT:
            self._give_up_sending()

    def set_blocked(self, blocked: bool) -> None:
        """Whether the connection has yet to take what it was last given."""
        self.blocked = blocked
        if blocked:
            self._stall.hasten(self.keepalive_time)
        else:
            self._stall.stop()
            self._owner.has_output()

    def close(self, status: Status, cause: str, returned: bytes = b"") -> None:
        """Send a fatal Notification, and end."""
        if self.state is State.CLOSED:
            return
        if self.state is not State.CONNECTING and not self.blocked:
            self._node.counters["notifications_sent"] += 1
            self.send(Notification(status, fatal=True, returned=returned[:MOST_RETURNED]))
            self._write()
        self._end_with(status, cause)

    def end(self, ending: Ending) -> None:
        self.state = State.CLOSED
        self._outgoing.clear()
        for timer in (self._hold, self._keepalive, self._stall, self._throttle):
            timer.close()
        self._node.actions.append(Close(self.connection))
        self._owner.session_down(self, ending)

    def _numbered(self, message: Message) -> bytes:
        self.sent += 1
        message.id = self.sent & 0xFFFFFFFF
        return encode_message(message)

    def _end_with(self, status: int, cause: str) -> None:
        timed_out = status in _TIMEOUTS
        self.end(Ending(cause, timed_out, rejected=self.up_at is None and not timed_out))

    def _receive_pdu(self, sender: LdpId, messages: list[Message]) -> None:
        if sender != self._owner.id:
            first = self.state is State.INITIALIZED
            status = Status.NO_HELLO if first else Status.BAD_LDP_IDENTIFIER
            raise LdpError(status, f"a PDU from {sender}")
        operational, handle = State.OPERATIONAL, self._owner.handle
        for message in messages:
            if type(message) is Notification and (message.fatal or self.up_at is None):
                self._notified(message)
            elif self.state is not operational:
                self._negotiate(message)
            elif message.extra and self._refuse_unknown_tlvs(message):
                continue
            elif type(message) in _OWN_MESSAGES:
                self._handle(message)
            else:
                handle(message)
            if self.state is _CLOSED:
                return

    def _negotiate(self, message: Message) -> None:
        if self.state is State.OPENREC and isinstance(message, KeepAlive):
            self.state, self.up_at = State.OPERATIONAL, self._node.clock.now
            self._owner.session_up(self)
        elif self.state is not State.OPENREC and isinstance(message, Initialization):
            self._accept(message)
            if not self.active:
                self._send_initialization()
            self.send(KeepAlive())
            self.state = State.OPENREC
        elif isinstance(message, Unreadable) and message.type == Initialization.TYPE:
            raise LdpError(message.status, "in its Initialization")
        elif not (isinstance(message, Unreadable) and message.silent):
            raise LdpError(Status.SHUTDOWN, f"message {message.type:#06x} in state {self.state}")

    def _accept(self, offer: Initialization) -> None:
        """A wish for labels on demand is overruled: the link is not ATM or Frame Relay (3.5.3)."""
        if offer.version != VERSION:
            raise LdpError(Status.BAD_PROTOCOL_VERSION, f"version {offer.version}")
        if offer.receiver != self._node.id:
            raise LdpError(Status.NO_HELLO, f"an Initialization for {offer.receiver}")
        if not offer.keepalive_time:
            raise LdpError(Status.BAD_KEEPALIVE_TIME, "0 seconds")
        if unknown := _unknown_tlvs(offer):
            raise LdpError(Status.UNSUPPORTED_CAPABILITY, f"TLV 0x{unknown[:2].hex()}", unknown)
        self.keepalive_time = min(self.keepalive_time, offer.keepalive_time)
        if offer.max_pdu_length >= SMALLEST_PDU_LENGTH:
            self.max_pdu_length = min(self.max_pdu_length, offer.max_pdu_length)
        self.capabilities = set(offer.capabilities)
        theirs = offer.fault_tolerance
        if theirs and theirs.graceful_restart and self._node.config.graceful_restart.enabled:
            self.fault_tolerance = theirs

    def _send_initialization(self) -> None:
        self.send(
            Initialization(
                self._owner.id,
                self.keepalive_time,
                fault_tolerance=self._owner.fault_tolerance(),
                capabilities=CAPABILITIES,
            )
        )

    def _refuse_unknown_tlvs(self, message: Message) -> bool:
        unknown = _unknown_tlvs(message)
        if unknown and isinstance(message, Capability):
            self.notify(Status.UNSUPPORTED_CAPABILITY, message, unknown)
        elif unknown:
            self.notify(Status.UNKNOWN_TLV, message)
        return bool(unknown)

    def _handle(self, message: Message) -> None:
        match message:
            case Unreadable(silent=False):
                self.notify(message.status, message)
            case Capability():
                self.capabilities.update(message.announced)
                self.capabilities.difference_update(message.withdrawn)
            case Initialization():
                raise LdpError(Status.SHUTDOWN, "a second Initialization")
            case Notification(status=Status.END_OF_LIB):
                self._owner.handle(message)
            case Notification():
                self._notified(message)

    def _notified(self, notification: Notification) -> None:
        self._node.counters["notifications_received"] += 1
        status = notification.status
        if notification.fatal:
            self._end_with(status, f"it sent a Notification: {describe(status)}")
        elif len(self._advised) < len(Status):  # each kind is logged once
            self._advised[status] += 1
            if self._advised[status] == 1:
                log.info("%s sent an advisory Notification: %s", self._owner.id, describe(status))

    def _charge(self, messages: int) -> float:
        """A peer that is a second's worth ahead of its rate is not read for a while: how long."""
        now = self._node.clock.now
        cost = messages / self._node.config.limits.message_rate
        self._paid_until = max(self._paid_until, now - 1) + cost
        if self._paid_until <= now:
            return 0.0
        self._node.counters["sessions_throttled"] += 1
        self._node.actions.append(SetReading(self.connection, False))
        self._throttle.start(self._paid_until - now)
        return self._paid_until - now

    def _read(self) -> None:
        self._node.actions.append(SetReading(self.connection, True))

    def _write(self) -> None:
        if self._outgoing:
            self._node.counters["messages_sent"] += len(self._outgoing)
            pdus = pack_pdus(self._node.id, self._outgoing, self.max_pdu_length)
            self._node.actions.append(Send(self.connection, b"".join(pdus)))
            self._outgoing.clear()
            self._keepalive.start(self.keepalive_time / KEEPALIVES_PER_HOLD)

    def _time_out(self) -> None:
        if self.state is State.CONNECTING:
            self.end(Ending("TCP got no answer; check the routes, the password and ttl_security"))
            return
        if self.state is State.OPERATIONAL:
            self._node.counters["keepalives_missed"] += 1
        self.close(Status.KEEPALIVE_TIMER_EXPIRED, f"it fell silent in state {self.state}")

    def _give_up_sending(self) -> None:
        """Until it reads, it goes on using labels that have been withdrawn."""
        self._node.counters["sessions_stalled"] += 1
        self.end(Ending("it has stopped reading", graceful=True))


_CLOSED = State.CLOSED
_OWN_MESSAGES = {KeepAlive, Notification, Unreadable, Capability, Initialization}


def _ends_with_fec(message: Message) -> bool:
    if isinstance(message, LabelMessage):
        return message.label is None
    return isinstance(message, Notification) and bool(message.fecs)


def _unknown_tlvs(message: Message) -> bytes:
    """Those that may not be ignored (RFC 5036, 3.3)."""
    return b"".join(tlv.encode() for tlv in message.extra if not tlv.known and not tlv.ignorable)
