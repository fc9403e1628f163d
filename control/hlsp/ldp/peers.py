"""Every peer, and which of them a Hello or a new connection belongs to."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pydantic import SecretStr

from hlsp.clock import Timer
from hlsp.ldp.actions import Close, Send, SetKey
from hlsp.ldp.bindings import Bindings
from hlsp.ldp.discovery import Adjacency
from hlsp.ldp.node import Node
from hlsp.ldp.peer import Peer
from hlsp.ldp.restart import Restart
from hlsp.ldp.session import Session
from hlsp.ldp.wire.pdu import encode_pdu
from hlsp.ldp.wire.session import Notification
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import LdpId
from hlsp.net import Address

HELLO_WAIT = 10.0  # a connection may arrive ahead of its Hello
MOST_WAITING = 64
MOST_TARGETED = 16  # adjacencies with one peer


class Peers:
    """It calls `came_or_went` as a peer is added or removed, and `lost` as its session ends."""

    def __init__(
        self,
        node: Node,
        bindings: Bindings,
        restart: Restart,
        came_or_went: Callable[[LdpId], None],
        lost: Callable[[LdpId], None],
    ) -> None:
        self.node = node
        self.bindings = bindings
        self.restart = restart
        self.by_id: dict[LdpId, Peer] = {}
        self.sessions: dict[int, Session] = {}  # by connection
        self.busy: dict[Peer, None] = {}  # those that may have something to send, in turn
        self.addresses: frozenset[Address] = frozenset()  # this router's
        self.lost = lost
        self._came_or_went = came_or_went
        self._by_address: dict[Address, Peer] = {}
        self._followed: dict[Peer, tuple[Address | None, SecretStr | None]] = {}
        self._waiting: dict[Address, tuple[int, Timer]] = {}  # connections that no peer has taken

    def refusal(self, adjacency: Adjacency) -> tuple[str, str] | None:
        peer, transport = self.by_id.get(adjacency.peer), adjacency.offer.transport
        if (holder := self._by_address.get(transport)) not in (None, peer) and holder:
            return "hellos_conflicting", f"{transport} is the transport address of {holder.id}"
        if peer is None:
            if len(self.by_id) >= self.node.config.limits.sessions:
                return "sessions_over_limit", "`sessions` in [ldp.limits] has been reached"
            return None
        for other in peer.adjacencies:
            if other.channel.version == transport.version and other.offer.transport != transport:
                return "hellos_conflicting", f"{peer.id} is at {other.offer.transport}"
        targeted = sum(each.channel.target is not None for each in peer.adjacencies)
        if adjacency.channel.target is not None and targeted >= MOST_TARGETED:
            return "sessions_over_limit", f"{peer.id} has {targeted} targeted adjacencies"
        return None

    def adjacency_up(self, adjacency: Adjacency) -> None:
        peer = self.by_id.get(adjacency.peer)
        if peer is None:
            peer = self.by_id[adjacency.peer] = Peer(self, adjacency.peer)
            self.bindings.next_hops.remotes[peer.id] = peer.remote
            self._came_or_went(peer.id)
        peer.adjacencies.append(adjacency)
        peer.update()

    def adjacency_down(self, adjacency: Adjacency, cause: str, *, graceful: bool) -> None:
        self.by_id[adjacency.peer].adjacency_down(adjacency, cause, graceful=graceful)

    def is_one_hop(self, adjacency: Adjacency) -> bool:
        """Whether every route to its transport address leaves by a link that it is on."""
        peer = self.by_id.get(adjacency.peer)
        links = {
            each.channel.interface for each in (adjacency, *(peer.adjacencies if peer else ()))
        }
        return all(
            name and name in links for name in self.node.first_hops(adjacency.offer.transport)
        )

    def gtsm_ended(self, peer: LdpId) -> None:
        self.by_id[peer].update()

    def reconfigured(self, peer: LdpId) -> None:
        self.by_id[peer].try_now()

    def preference_differs(self, peer: LdpId) -> None:
        cause = "its `transport_preference` differs"
        self.by_id[peer].close(Status.TRANSPORT_CONNECTION_MISMATCH, cause)

    def follow(self, peer: Peer) -> None:
        """Keep up with a peer's address and key, give it its connection, or let it go."""
        old_address, old_key = self._followed.get(peer, (None, None))
        address, key = peer.address, peer.config.password
        if address is not None and self._by_address.get(address, peer) is not peer:
            address = peer.address = None
            peer.reason = "another peer has its transport address"
        if (address, key) != (old_address, old_key):
            self._followed[peer] = address, key
            if old_address is not None:
                del self._by_address[old_address]
                if old_key is not None:
                    self._set_key(old_address, None)
            if address is not None:
                self._by_address[address] = peer
                if key is not None:
                    self._set_key(address, key)
        if address in self._waiting and address and peer.session is None and not peer.is_active:
            connection, timer = self._waiting.pop(address)
            timer.close()
            peer.open(connection)
        if not peer.adjacencies and peer.helper.phase is None:
            self._remove(peer)

    def accept(self, source: Address) -> int:
        """Number a connection that has come in. It waits until a peer can take it."""
        connection, peer = next(self.node.connections), self._by_address.get(source)
        self._turn_away(source)
        if peer.is_active if peer else len(self._waiting) >= MOST_WAITING:
            self.node.counters["connections_refused"] += 1
            self.node.actions.append(Close(connection))
            return connection
        timer = Timer(self.node.clock, partial(self._turn_away, source, Status.NO_HELLO))
        timer.start(HELLO_WAIT)
        self._waiting[source] = connection, timer
        if peer is not None and peer.session is not None:
            peer.session.probe()  # if the peer has lost the old connection, this brings a reset
        elif peer is not None:
            self.follow(peer)
        return connection

    def _turn_away(self, source: Address, status: Status | None = None) -> None:
        if source in self._waiting:
            connection, timer = self._waiting.pop(source)
            timer.close()
            self.node.counters["connections_refused"] += 1
            if status is not None:
                refusal = Notification(status, fatal=True, id=1)
                self.node.actions.append(Send(connection, encode_pdu(self.node.id, refusal)))
            self.node.actions.append(Close(connection))

    def _set_key(self, address: Address, key: SecretStr | None) -> None:
        self.node.actions.append(SetKey(address, key))
        self._turn_away(address)  # it was accepted under another key, or none

    def _remove(self, peer: Peer) -> None:
        peer.discard()
        del self.by_id[peer.id], self.bindings.next_hops.remotes[peer.id]
        self._followed.pop(peer, None)
        self.busy.pop(peer, None)
        self.node.unsaved = True
        self._came_or_went(peer.id)
