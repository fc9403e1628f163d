"""What we tell one neighbour, and keep telling it (RFC 2205, 3.7; RFC 2961).

An advert is the Path or Resv that stands for some of our state. A neighbour with refresh reduction
acknowledges it, and is then refreshed by its ID alone. Any other gets it whole at each refresh.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from itertools import count

from msgspec import Struct

from hlsp.clock import Timer
from hlsp.rsvp.node import Node, Part
from hlsp.rsvp.wire import (
    ACK_DESIRED,
    MessageId,
    MessageIdAck,
    MessageIdList,
    MessageIdNack,
    MessageType,
    RsvpObject,
)

FIRST_RETRY = 0.5  # Rf (RFC 2961, 6.2), doubled each time
LONGEST_RETRY = 8.0
PATIENCE = 4  # how many times longer to wait on a neighbour that has acknowledged
NOTICE_TRIES = 4  # Rl
STALL_TRIES = 4
WINDOW = 256  # messages in flight to a neighbour that acknowledges them (RFC 8370, 4)
BURST, BURST_GAP = 64, 0.02  # the pace for one that does not
IDS_IN_SUMMARY = 300  # these fit an Ethernet frame beneath a full stack
ACKS_IN_MESSAGE = 100

Objects = tuple[RsvpObject, ...]
Ends = tuple[IPv4Address, IPv4Address]


class Letter(Struct, gc=False):
    """One message on its way out."""

    kind: MessageType
    objects: Objects
    ends: Ends | None = None  # of a Path or PathTear: the LSP's, for the IP header
    owner: str | None = None  # whose control-plane LSPs it may use


class Identifiers:
    """The router's one sequence of message IDs (RFC 2961, 4.5)."""

    def __init__(self, node: Node) -> None:
        self.epoch = node.random.getrandbits(24)
        self._next = count(1)

    def take(self) -> int:
        return next(self._next) & 0xFFFFFFFF


class Advert:
    __slots__ = (
        "_outbox",
        "_timer",
        "acked",
        "asker",
        "held",
        "id",
        "letter",
        "once",
        "stalled",
        "tries",
    )

    def __init__(self, outbox: Outbox, letter: Letter, once: bool) -> None:
        self._outbox = outbox
        self._timer = Timer(outbox.node.clock, self._timed_out)
        self.letter = letter
        self.once = once  # a tear or an error, which stands for no state
        self.id: int | None = None
        self.acked = False
        self.asker: Part | None = None  # for whom it is repeated, with back-off, until answered
        self.stalled = False  # whether that has gone on for long
        self.held = False
        self.tries = 0

    def change(self, objects: Objects) -> None:
        if objects != self.letter.objects:
            self.letter.objects = objects
            self.resend()

    def resend(self) -> None:
        """As a trigger, with a new ID, which the neighbour must process in full."""
        self.tries, self.held, self.stalled = 0, False, False
        self._outbox._forget(self)
        self._outbox._enqueue(self)

    def insist(self, asker: Part | None) -> None:
        if asker is not self.asker:
            self.asker, self.tries, self.stalled = asker, min(self.tries, 1), False
            self._schedule()

    def hold(self) -> None:
        """Say nothing until `resend`."""
        self.held = True
        self._timer.stop()
        self._outbox._queue.pop(self, None)

    def withdraw(self) -> None:
        self._timer.close()
        self._outbox._forget(self)
        self._outbox._queue.pop(self, None)
        self._outbox.adverts.pop(self, None)

    def _schedule(self) -> None:
        node = self._outbox.node
        unconfirmed = self.id is not None and not self.acked
        if self.once and not (unconfirmed and self.tries < NOTICE_TRIES):
            self.withdraw()
        elif unconfirmed or self.asker:
            delay = min(FIRST_RETRY * 2 ** min(self.tries - 1, 16), LONGEST_RETRY)
            self._timer.start(min(delay * (PATIENCE if self.acked else 1), node.refresh_delay()))
        elif self.acked:
            self._timer.stop()  # the summary refreshes it
        else:
            self._timer.start(node.refresh_delay())

    def _timed_out(self) -> None:
        if self.id is not None and not self.acked and self._outbox._is_behind(self.id):
            self._timer.start(FIRST_RETRY)
            return
        if self.acked:
            self._outbox._forget(self)
        elif self.id is not None:
            self._outbox.node.counters["retransmissions"] += 1
        if self.asker and self.tries + 1 >= STALL_TRIES:
            self.stalled = True
            self._outbox._stalled(self.asker)
        if not self.held:
            self._outbox._enqueue(self)


class Outbox:
    def __init__(
        self,
        node: Node,
        identifiers: Identifiers,
        ready: Callable[[], None],
        stalled: Callable[[Part], None],
    ) -> None:
        self.node = node
        self.adverts: dict[Advert, None] = {}
        self.reduced = False  # whether both ends have refresh reduction
        self._identifiers = identifiers
        self._ready = ready  # asks for `take` to be called
        self._stalled = stalled  # says that a Path has long gone without its Resv
        self._queue: OrderedDict[Advert, None] = OrderedDict()
        self._by_id: dict[int, Advert] = {}
        self._urgent: list[Letter] = []
        self._acks: list[RsvpObject] = []
        self._in_flight: set[Advert] = set()
        self._last_ack = 0, -FIRST_RETRY  # its ID, and when it came
        self._window = Timer(node.clock, self._reopen)
        self._summary = Timer(node.clock, self.summarise)

    def advertise(self, letter: Letter, *, once: bool = False) -> Advert:
        advert = Advert(self, letter, once)
        self.adverts[advert] = None
        self._enqueue(advert)
        return advert

    def send(self, letter: Letter) -> None:
        """Once, ahead of the queue, and with no acknowledgement."""
        self._urgent.append(letter)
        self._ready()

    def last_word(self, letter: Letter) -> None:
        """As `send`, and nothing that is queued follows it."""
        self._queue.clear()
        self.send(letter)

    def answer(self, ack: MessageIdAck | MessageIdNack) -> None:
        self._acks.append(ack)
        self._ready()

    def answered(self, ack: MessageIdAck | MessageIdNack) -> None:
        advert = self._by_id.get(ack.identifier)
        if advert is None or ack.epoch != self._identifiers.epoch or advert.held:
            return
        if isinstance(ack, MessageIdNack):
            advert.resend()
        elif not advert.acked:
            advert.acked = True
            self._in_flight.discard(advert)
            self._last_ack = ack.identifier, self.node.clock.now
            self._window.start(FIRST_RETRY)
            self._queue.pop(advert, None)
            advert._schedule()
            if not self._summary.running:
                self._summary.start(self.node.refresh_delay())
            if self._queue:
                self._ready()

    def set_reduced(self, reduced: bool) -> None:
        if reduced != self.reduced:
            self.reduced = reduced
            for advert in list(self._by_id.values()):  # none, unless it was reduced until now
                if advert.once:
                    advert.withdraw()
                else:
                    advert.resend()

    def hurry(self) -> None:
        """The neighbour can be reached again: repeat at once whatever may have been lost."""
        for advert in self.adverts:
            if advert.once:  # a new ID would put a tear after the state that has followed it
                self._enqueue(advert)
            elif advert.tries and not advert.held and (advert.asker or not advert.acked):
                advert.resend()
        self.summarise()

    def summarise(self) -> None:
        ids = [id_ for id_, advert in self._by_id.items() if advert.acked and not advert.held]
        for start in range(0, len(ids), IDS_IN_SUMMARY):
            some = tuple(ids[start : start + IDS_IN_SUMMARY])
            self.send(Letter(MessageType.SREFRESH, (MessageIdList(self._identifiers.epoch, some),)))
        if self._by_id:
            self._summary.start(self.node.refresh_delay())

    def take(self) -> Iterator[Letter]:
        urgent, acks, self._urgent, self._acks = self._urgent, self._acks, [], []
        yield from urgent
        for start in range(0, len(acks), ACKS_IN_MESSAGE):
            yield Letter(MessageType.ACK, tuple(acks[start : start + ACKS_IN_MESSAGE]))
        limit, gap = (WINDOW, FIRST_RETRY) if self.reduced else (BURST, BURST_GAP)
        while self._queue and len(self._in_flight) < limit:
            advert, _ = self._queue.popitem(last=False)
            self._in_flight.add(advert)
            self._window.hasten(gap)
            yield self._stamped(advert)

    def close(self) -> None:
        self._window.close()
        self._summary.close()

    def _stamped(self, advert: Advert) -> Letter:
        letter = advert.letter
        if self.reduced:
            if advert.id is None:
                advert.id = self._identifiers.take()
                self._by_id[advert.id] = advert
            stamp = MessageId(self._identifiers.epoch, advert.id, ACK_DESIRED)
            letter = Letter(letter.kind, (stamp, *letter.objects), letter.ends, letter.owner)
        advert.tries += 1
        advert._schedule()
        return letter

    def _is_behind(self, identifier: int) -> bool:
        """Whether the neighbour is still working through what was sent before that message."""
        latest, when = self._last_ack
        return latest < identifier and self.node.clock.now - when < FIRST_RETRY

    def _enqueue(self, advert: Advert) -> None:
        self._queue[advert] = None
        self._queue.move_to_end(advert)  # IDs must rise in the order of the changes
        self._ready()

    def _forget(self, advert: Advert) -> None:
        if advert.id is not None:
            del self._by_id[advert.id]
            self._in_flight.discard(advert)
        advert.id, advert.acked = None, False

    def _reopen(self) -> None:
        self._in_flight.clear()
        if self._queue:
            self._ready()
