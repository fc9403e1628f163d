"""Between IP datagrams and messages: who a message is from, and which way one goes.

To a neighbour on an interface, a message is plain IP. To the far end of an LSP link, it travels
inside a control-plane LSP, so the routers between never see it (the H-LSP draft, 3.2 and 5.1).
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import count, groupby
from operator import attrgetter

from msgspec import Struct

from hlsp.clock import Timer
from hlsp.ipv4 import Datagram, DatagramError, Reassembler
from hlsp.mpls.entries import Neighbor, Resolved
from hlsp.mpls.stack import ENTRY_SIZE, Stack
from hlsp.rsvp.channels import Wire
from hlsp.rsvp.failure import RefusalError
from hlsp.rsvp.integrity import Authenticator, IntegrityError
from hlsp.rsvp.links import Links
from hlsp.rsvp.node import Node
from hlsp.rsvp.outbox import Identifiers, Letter
from hlsp.rsvp.peer import IDLE_TIME, Peer
from hlsp.rsvp.wire import (
    IP_PROTOCOL,
    REFRESH_REDUCTION,
    ChecksumError,
    DecodeError,
    EncodeError,
    Message,
    MessageType,
    Problem,
    RsvpHop,
    bundle,
    decode,
)

log = logging.getLogger(__name__)

BUNDLE_FROM = 4  # messages; fewer go one by one, where they are easier to follow in a capture
BUNDLE_OVERHEAD = 28  # an IP header and an RSVP header
FALLBACK_MTU = 1500
COMPLAINT_INTERVAL = 10.0

_HOPLESS = (MessageType.PATH_ERR, MessageType.ACK, MessageType.SREFRESH)


class Packet(Struct, frozen=True, gc=False):
    """An IP packet to send to a neighbour, beneath `labels`."""

    neighbor: Neighbor
    labels: Stack
    data: bytes


class _Conduit(Struct, frozen=True):
    way: Resolved
    source: IPv4Address
    mtu: int


class Transport:
    def __init__(self, node: Node, authenticator: Authenticator, recovery_end: float) -> None:
        self.links = Links(node, self._control_appeared)
        self.peers: dict[tuple[str | None, IPv4Address], Peer] = {}
        self._node = node
        self._authenticator = authenticator
        self._recovery_end = recovery_end
        self._identifiers = Identifiers(node)
        self._instance = node.random.randrange(1, 1 << 32)
        self._serial = count(node.random.getrandbits(16))
        self._ready: dict[Peer, None] = {}
        self._reassembler = Reassembler()
        self._complained: dict[str, float] = {}
        self._sweeper = Timer(node.clock, self._forget_idle)

    def peer(self, interface: str | None, address: IPv4Address) -> Peer:
        """With no interface, the router at the far end of LSP links."""
        if interface is None and (wire := self.shared_subnet(address)):
            interface = wire.name
        peer = self.peers.get((interface, address))
        if peer is None:
            if len(self.peers) >= self._node.config.max_neighbors:
                detail = "there are too many neighbours; raise `max_neighbors` in [rsvp]"
                raise RefusalError(Problem.POLICY_REJECTION, detail)
            peer = self.peers[interface, address] = Peer(
                self._node,
                address,
                interface,
                self._identifiers,
                self._ready.setdefault,
                self._instance,
                self._recovery_end,
            )
            self._sweeper.hasten(IDLE_TIME)
        return peer

    def address_for(self, peer: Peer) -> IPv4Address:
        wire = self.links.wires.get(peer.interface or "")
        return (wire and wire.facing(peer.address)) or self._node.router_id

    def shared_subnet(self, router: IPv4Address) -> Wire | None:
        """Two routers whose IDs are on one subnet cannot be two neighbours to each other."""
        wire = self.links.wire_to(router)
        return wire if wire and wire.facing(router) == self._node.router_id else None

    def receive(self, packet: bytes, interface: str) -> Iterator[tuple[Peer, Message]]:
        try:
            datagram = Datagram.decode(packet)
            ours = datagram.router_alert or datagram.destination in self._node.addresses
            if datagram.protocol != IP_PROTOCOL or not ours:
                return
            whole = self._reassembler.add(datagram, self._node.clock.now)
        except DatagramError as error:
            self.discard("malformed", f"on {interface}", error)
            return
        if whole is not None:
            yield from self._unpack(whole, whole.payload, interface)

    def discard(self, cause: str, origin: str, why: object) -> None:
        """Count a message that is not acted on, and say so now and then."""
        now = self._node.clock.now
        self._node.counters[cause] += 1
        if self._complained.get(cause, now) <= now:
            self._complained[cause] = now + COMPLAINT_INTERVAL
            log.warning("an RSVP message %s is discarded: %s", origin, why)

    def take(self) -> list[Packet]:
        packets: list[Packet] = []
        # Messages that ride in an LSP go first, as the others may be tearing that LSP down.
        ready = sorted(self._ready, key=lambda peer: peer.interface is not None)
        self._ready.clear()
        for peer in ready:
            for owner, letters in groupby(peer.outbox.take(), attrgetter("owner")):
                packets += self._post(peer, owner, list(letters))
        for handshake in self._authenticator.take_handshakes():
            if conduit := self._conduit(handshake.interface, handshake.neighbor, None, anyone=True):
                plain = Datagram(conduit.source, handshake.neighbor, IP_PROTOCOL, handshake.data)
                packets.append(Packet(conduit.way.neighbor, conduit.way.labels, plain.encode()))
        return packets

    def _unpack(
        self, datagram: Datagram, data: bytes, interface: str
    ) -> Iterator[tuple[Peer, Message]]:
        try:
            message = decode(data)
            peer = None if message.bundled else self._admit(datagram, message, data, interface)
        except RefusalError as refusal:
            cause, why = "refused_neighbors", refusal.detail
        except IntegrityError as error:
            cause, why = error.cause, str(error)
        except DecodeError as error:
            cause = "wrong_checksum" if isinstance(error, ChecksumError) else "malformed"
            why = str(error)
        else:
            for part in message.bundled:
                yield from self._unpack(datagram, part, interface)
            if peer is not None:
                yield peer, message
            return
        self.discard(cause, f"from {datagram.source} on {interface}", why)

    def _admit(
        self, datagram: Datagram, message: Message, data: bytes, interface: str
    ) -> Peer | None:
        hop = message.first(RsvpHop)
        sender = datagram.source if hop is None else hop.address
        wire, place = self.links.wires.get(interface), None
        direct = datagram.destination == self._node.router_id and not datagram.router_alert
        if direct and self.links.knows(sender):
            place = shared.name if (shared := self.shared_subnet(sender)) else None
        elif wire is not None and wire.facing(sender):
            place = interface
        elif sole := self._sole_neighbor(datagram, message, interface):
            place, sender = interface, sole.address
        else:
            self._node.counters["not_a_neighbor"] += 1
            return None
        if not self._authenticator.verify(data, sender, place):
            return None
        peer = self.peer(place, sender)
        if not peer.admit():
            self.discard("refused_rate", f"from {peer}", "it exceeds `max_message_rate` in [rsvp]")
            return None
        return peer

    def _sole_neighbor(self, datagram: Datagram, message: Message, interface: str) -> Peer | None:
        """A message with no RSVP_HOP may come from any address of its sender (RFC 2961, 4.4).

        It can be placed if no router has forwarded it, and the link has only one neighbour.
        """
        if message.type not in _HOPLESS or message.first(RsvpHop):
            return None
        peers = [peer for peer in self.peers.values() if peer.interface == interface]
        if len(peers) != 1 or datagram.ttl != message.send_ttl:
            return None
        return peers[0] if datagram.destination == self.address_for(peers[0]) else None

    def _conduit(
        self, interface: str | None, address: IPv4Address, owner: str | None, *, anyone: bool
    ) -> _Conduit | None:
        node = self._node
        source: IPv4Address | None = None
        way: Resolved | None = None
        if interface is not None:
            wire = self.links.wires.get(interface)
            source, way = (
                wire.facing(address) if wire else None,
                Resolved(Neighbor(interface, address)),
            )
        elif carrier := self.links.control_to(address, owner, anyone=anyone):
            source, way = node.router_id, node.lfib.resolve(carrier.tunnel)
        elif node.config.routed_control and (hops := node.next_hops(address)):
            source, way = node.router_id, Resolved(hops[0])
        if source is None or way is None:
            return None
        wire = self.links.wires.get(way.neighbor.interface)
        mtu = wire.traits.mtu if wire and wire.traits else FALLBACK_MTU
        return _Conduit(way, source, min(mtu - ENTRY_SIZE * len(way.labels), way.mtu))

    def _post(self, peer: Peer, owner: str | None, letters: list[Letter]) -> Iterator[Packet]:
        conduit = self._conduit(peer.interface, peer.address, owner, anyone=owner is None)
        if conduit is None:
            self._node.counters["unsent_no_channel"] += len(letters)
            return
        bundling = peer.outbox.reduced and len(letters) >= BUNDLE_FROM
        parts: list[bytes] = []
        encoded: dict[int, bytes] = {}  # by id(), as the LSPs of a burst share most objects
        room = conduit.mtu - BUNDLE_OVERHEAD
        for letter in letters:
            ttl = 1 if letter.kind is MessageType.HELLO and peer.interface else 255
            if (data := self._encode(peer, letter, ttl, encoded)) is None:
                continue
            alone = not bundling or ttl == 1 or len(data) > conduit.mtu - BUNDLE_OVERHEAD
            if parts and (alone or len(data) > room):
                yield from self._wrap(peer, conduit, bundle(parts))
                parts, room = [], conduit.mtu - BUNDLE_OVERHEAD
            if alone:
                yield from self._wrap(peer, conduit, data, letter, ttl)
            else:
                parts.append(data)
                room -= len(data)
        if parts:
            yield from self._wrap(peer, conduit, bundle(parts))

    def _encode(
        self, peer: Peer, letter: Letter, ttl: int, encoded: dict[int, bytes]
    ) -> bytes | None:
        flags = REFRESH_REDUCTION if self._node.config.refresh_reduction else 0
        try:
            data = Message(letter.kind, letter.objects, flags, ttl).encode(encoded)
            data = self._authenticator.sign(data, peer.address, peer.interface)
        except EncodeError as error:
            self.discard("unsent_too_long", f"to {peer}", error)
            return None
        self._node.counters[_SENT[letter.kind]] += 1
        return data

    def _wrap(
        self,
        peer: Peer,
        conduit: _Conduit,
        data: bytes,
        letter: Letter | None = None,
        ttl: int = 255,
    ) -> list[Packet]:
        """A Path is addressed end to end, but across a link to its far end (RFC 4206, 6.1.1)."""
        ends = letter.ends if letter and peer.interface else None
        source, destination = ends or (conduit.source, peer.address)
        serial = next(self._serial) & 0xFFFF
        datagram = Datagram(
            source, destination, IP_PROTOCOL, data, ttl, ends is not None, identification=serial
        )
        try:
            fragments = datagram.fragments(conduit.mtu)
        except DatagramError as error:
            self.discard("unsent_too_long", f"to {peer}", error)
            return []
        return [Packet(conduit.way.neighbor, conduit.way.labels, each) for each in fragments]

    def _control_appeared(self, router: IPv4Address) -> None:
        if peer := self.peers.get((None, router)):
            peer.outbox.hurry()

    def _forget_idle(self) -> None:
        for key in [key for key, peer in self.peers.items() if peer.is_idle()]:
            self.peers.pop(key).close()
        if self.peers:
            self._sweeper.start(IDLE_TIME)


_SENT = {kind: f"sent_{kind.name.lower()}" for kind in MessageType}
