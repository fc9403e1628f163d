"""Link and targeted Hellos, and the adjacencies that they keep (RFC 5036, 2.4; RFC 7552, 5)."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable
from functools import partial
from ipaddress import IPv4Address, IPv6Address
from typing import Protocol

from msgspec import Struct

from hlsp.clock import Timer
from hlsp.ldp.actions import Channel, SendHello
from hlsp.ldp.node import Node
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.pdu import decode_pdu, encode_pdu
from hlsp.ldp.wire.status import LdpError
from hlsp.ldp.wire.tlv import LdpId
from hlsp.net import Address, Prefix

log = logging.getLogger(__name__)

LINK_HOLD, TARGETED_HOLD = 15, 45  # what a hold time of 0 stands for
HELLOS_PER_HOLD = 3
SHORTEST_GAP = 0.2  # between Hellos that an event brings forward
FIRST_EAGER_GAP = 0.5  # between targeted Hellos to a peer that may be about to start; it doubles
COMPLAINT_GAP = 60.0


class Offer(Struct, frozen=True):
    """What a Hello says of the session that its sender wants."""

    transport: Address
    dual_stack: int | None


class Adjacency(Struct, eq=False):
    peer: LdpId
    channel: Channel
    source: Address
    offer: Offer
    hold_time: int = 0
    sequence: int | None = None
    gtsm: bool = False  # both ends send with a TTL of 255, and over one hop


class Listener(Protocol):
    def refusal(self, adjacency: Adjacency) -> tuple[str, str] | None:
        """Why it may not form: a counter's name, and words."""

    def adjacency_up(self, adjacency: Adjacency) -> None: ...

    def adjacency_down(self, adjacency: Adjacency, cause: str, *, graceful: bool) -> None: ...

    def is_one_hop(self, adjacency: Adjacency) -> bool: ...

    def gtsm_ended(self, peer: LdpId) -> None: ...

    def reconfigured(self, peer: LdpId) -> None: ...

    def preference_differs(self, peer: LdpId) -> None: ...


class Beacon:
    """Sends the Hellos of one channel, and holds the adjacencies on it."""

    def __init__(self, node: Node, channel: Channel, *, wanted: bool) -> None:
        self.wanted = wanted  # by the configuration, rather than only by the far end
        self.adjacencies: dict[LdpId, Adjacency] = {}
        self.detoured: set[LdpId] = set()  # adjacent, yet the route to them takes several hops
        self._node = node
        self._channel = channel
        self._sent_at = -math.inf
        self._skipped_at = math.inf  # when the next Hello is a whole interval late
        self._eager_gap = FIRST_EAGER_GAP if wanted and channel.target else math.inf
        self._timer = Timer(node.clock, self._send)

    @property
    def hold_time(self) -> int:
        config = self._node.config
        return config.hello_hold_time if self._channel.interface else config.targeted_hold_time

    @property
    def offers_gtsm(self) -> bool:
        """Not while a peer that took up the offer would drop this router's session (RFC 6720)."""
        config = self._node.config
        wanted = config.ttl_security or any(each.ttl_security for each in config.neighbor)
        return wanted and self._channel.interface is not None and not self.detoured

    def hurry(self) -> None:
        wait = self._sent_at + SHORTEST_GAP - self._node.clock.now
        if wait <= 0:
            self._send()
        else:
            self._timer.hasten(wait)

    def seek(self) -> None:
        """A router that only answers targeted Hellos has forgotten this one if it restarted."""
        if self.wanted and self._channel.target:
            self._eager_gap = FIRST_EAGER_GAP
            self._timer.hasten(FIRST_EAGER_GAP)

    def close(self) -> None:
        self._timer.close()

    def _send(self) -> None:
        node, channel = self._node, self._channel
        targeted, transport = channel.interface is None, node.transports[channel.version]
        hello = Hello(
            self.hold_time,
            targeted,
            request=targeted and self.wanted,
            gtsm=channel.version == 4 and self.offers_gtsm,
            transport_v4=transport if isinstance(transport, IPv4Address) else None,
            transport_v6=transport if isinstance(transport, IPv6Address) else None,
            sequence=node.sequence,
            dual_stack=node.dual_stack,
        )
        node.counters["hellos_sent"] += 1
        hello.id = node.counters["hellos_sent"] & 0xFFFFFFFF
        node.actions.append(SendHello(channel, encode_pdu(node.id, hello)))
        if node.clock.now >= self._skipped_at:
            node.counters["hellos_skipped"] += 1
        holds = (adjacency.hold_time for adjacency in self.adjacencies.values())
        interval = min([self.hold_time, *holds]) / HELLOS_PER_HOLD
        self._sent_at, self._skipped_at = node.clock.now, node.clock.now + 2 * interval
        self._timer.start(min(interval, self._eager_gap))
        self._eager_gap *= 2  # in the end, to infinity


class _RefusedError(Exception):
    """Its arguments are a counter's name, and words for the log."""


class Discovery:
    def __init__(self, node: Node, listener: Listener) -> None:
        self._node = node
        self._listener = listener
        self._beacons: dict[Channel, Beacon] = {}
        self._hold_timers: dict[Adjacency, Timer] = {}
        self._sources: Counter[Address] = Counter()  # of the adjacencies
        self._second = 0
        self._heard: Counter[tuple[str | None, Address | None]] = Counter()  # in this second
        self._complained_at: dict[tuple[str | None, str], float] = {}

    @property
    def channels(self) -> Iterable[Channel]:
        return self._beacons

    def set_channels(self, wanted: Iterable[Channel], cause: str) -> None:
        """`cause` is why the others, unless the far end may ask for them, have gone."""
        channels = dict.fromkeys(wanted)
        for channel, beacon in list(self._beacons.items()):
            beacon.wanted = channel in channels
            if not beacon.wanted and not (beacon.adjacencies and self._accepts(channel)):
                self._close(channel, cause)
        for channel in channels:
            if channel not in self._beacons:
                self._beacons[channel] = Beacon(self._node, channel, wanted=True)
                self._beacons[channel].hurry()

    def close(self, cause: str) -> None:
        for channel in list(self._beacons):
            self._close(channel, cause)

    def hurry(self) -> None:
        for beacon in self._beacons.values():
            beacon.hurry()

    def seek(self, peer: LdpId) -> None:
        for beacon in self._beacons.values():
            if peer in beacon.adjacencies:
                beacon.seek()

    def receive(self, interface: str | None, source: Address, data: bytes) -> None:
        """`interface` is None for a datagram that was sent to an address of this router."""
        channel = Channel(source.version, interface, None if interface else source)
        try:
            self._admit(interface, source)
            pdu = decode_pdu(data)
            for message in pdu.messages:
                if not isinstance(message, Hello):
                    raise _RefusedError("hellos_malformed", "it is no Hello")
                self._hear(channel, source, pdu.sender, message)
        except LdpError as error:
            self._refuse(interface, source, "hellos_malformed", str(error))
        except _RefusedError as refusal:
            self._refuse(interface, source, *refusal.args)

    def _admit(self, interface: str | None, source: Address) -> None:
        """Strangers share one allowance, so that a flood of them costs no neighbour its own."""
        if (second := int(self._node.clock.now)) != self._second:
            self._second, self._heard = second, Counter()
        sender = interface, source if source in self._sources else None
        self._heard[sender] += 1
        if self._heard[sender] > (limit := self._node.config.limits.hello_rate):
            raise _RefusedError("hellos_over_rate", f"over {limit} came in a second")

    def _hear(self, channel: Channel, source: Address, sender: LdpId, hello: Hello) -> None:
        if sender.lsr_id == self._node.id.lsr_id:
            raise _RefusedError("hellos_with_own_id", "it has this router's LSR ID")
        offer = self._read_offer(channel, source, hello)
        beacon = self._beacons.get(channel)
        if beacon is None and not (hello.request and self._accepts(channel)):
            raise _RefusedError("hellos_not_accepted", "see `targeted` and `accept_targeted`")
        known = beacon.adjacencies.get(sender) if beacon else None
        if known is not None and known.offer != offer and known.source != source:
            raise _RefusedError("hellos_conflicting", f"{sender} is at {known.source}")
        if self._node.dual_stack and hello.dual_stack not in (None, self._node.dual_stack):
            if known is not None:
                self._listener.preference_differs(sender)
            raise _RefusedError("hellos_mismatched", "its `transport_preference` differs")
        if known is not None and known.offer != offer:
            self._drop(known, "its Hellos offer another session")
            known = None
        self._node.counters["hellos_received"] += 1
        if known is None:
            self._form(Adjacency(sender, channel, source, offer, 0, hello.sequence), hello)
        else:
            self._refresh(known, source, hello)

    def _read_offer(self, channel: Channel, source: Address, hello: Hello) -> Offer:
        if hello.targeted != (channel.interface is None):
            raise _RefusedError("hellos_malformed", "its T bit belies its destination")
        if any(not tlv.known and not tlv.ignorable for tlv in hello.extra):
            raise _RefusedError("hellos_malformed", "it has an unknown TLV")
        if source.version == 6 and source.is_link_local == hello.targeted:
            raise _RefusedError("hellos_malformed", "its source has the wrong scope")
        transport = (hello.transport_v4 if source.version == 4 else hello.transport_v6) or source
        unusable = transport.is_multicast or transport.is_unspecified or transport.is_loopback
        if unusable or (transport.version == 6 and transport.is_link_local):
            raise _RefusedError("hellos_malformed", f"{transport} is no transport address")
        if transport == self._node.transports.get(source.version):
            raise _RefusedError("hellos_with_own_id", "it has this router's transport address")
        return Offer(transport, hello.dual_stack if self._node.dual_stack else None)

    def _accepts(self, channel: Channel) -> bool:
        return (
            channel.target is not None
            and channel.version in self._node.transports
            and self._node.config.accept_targeted.permits(Prefix.of(channel.target))
        )

    def _form(self, adjacency: Adjacency, hello: Hello) -> None:
        if refusal := self._listener.refusal(adjacency):
            raise _RefusedError(*refusal)
        channel = adjacency.channel
        if channel not in self._beacons:
            self._beacons[channel] = Beacon(self._node, channel, wanted=False)
        self._beacons[channel].adjacencies[adjacency.peer] = adjacency
        self._sources[adjacency.source] += 1
        expire = partial(self._drop, adjacency, "its hold time ran out", graceful=True)
        self._hold_timers[adjacency] = Timer(self._node.clock, expire)
        self._refresh(adjacency, adjacency.source, hello)
        log.info("adjacency with %s %s is up: a Hello came", adjacency.peer, channel)
        self._listener.adjacency_up(adjacency)

    def _refresh(self, adjacency: Adjacency, source: Address, hello: Hello) -> None:
        beacon = self._beacons[adjacency.channel]
        proposed = hello.hold_time or (TARGETED_HOLD if hello.targeted else LINK_HOLD)
        hold_time = min(proposed, beacon.hold_time)
        self._hold_timers[adjacency].start(hold_time)
        if source != adjacency.source:
            self._sources += Counter({source: 1, adjacency.source: -1})
            adjacency.source = source
        reconfigured = hello.sequence != adjacency.sequence  # or restarted, and yet to hear us
        offered_gtsm, used_gtsm = beacon.offers_gtsm, adjacency.gtsm
        if self._listener.is_one_hop(adjacency):
            beacon.detoured.discard(adjacency.peer)
        else:
            beacon.detoured.add(adjacency.peer)
        adjacency.gtsm = beacon.offers_gtsm and (hello.gtsm or source.version == 6)
        if reconfigured or hold_time != adjacency.hold_time or offered_gtsm != beacon.offers_gtsm:
            adjacency.hold_time, adjacency.sequence = hold_time, hello.sequence
            beacon.hurry()
        if reconfigured:
            self._listener.reconfigured(adjacency.peer)
        elif used_gtsm and not adjacency.gtsm:
            self._listener.gtsm_ended(adjacency.peer)

    def _drop(self, adjacency: Adjacency, cause: str, *, graceful: bool = False) -> None:
        beacon = self._beacons[adjacency.channel]
        del beacon.adjacencies[adjacency.peer]
        beacon.detoured.discard(adjacency.peer)
        self._hold_timers.pop(adjacency).close()
        self._sources -= Counter([adjacency.source])
        if not beacon.wanted and not beacon.adjacencies:
            self._beacons.pop(adjacency.channel).close()
        if graceful:
            self._node.counters["adjacencies_expired"] += 1
        log.info("adjacency with %s %s is down: %s", adjacency.peer, adjacency.channel, cause)
        self._listener.adjacency_down(adjacency, cause, graceful=graceful)

    def _close(self, channel: Channel, cause: str) -> None:
        for adjacency in list(self._beacons[channel].adjacencies.values()):
            self._drop(adjacency, cause)
        if channel in self._beacons:
            self._beacons.pop(channel).close()

    def _refuse(self, interface: str | None, source: Address, counter: str, words: str) -> None:
        self._node.counters[counter] += 1
        now = self._node.clock.now
        if now - self._complained_at.get((interface, counter), -math.inf) >= COMPLAINT_GAP:
            self._complained_at[interface, counter] = now
            where = f" on {interface}" if interface else ""
            log.warning("a Hello from %s%s is refused: %s", source, where, words)
