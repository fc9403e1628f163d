"""One LDP peer: its adjacencies, the one session that they call for, and the messages on it."""

from __future__ import annotations

import logging
from collections.abc import Set
from typing import TYPE_CHECKING

from hlsp.clock import Timer
from hlsp.config.ldp import NullLabel
from hlsp.ldp.actions import Connect, SetMinimumTtl
from hlsp.ldp.advertiser import Advertiser
from hlsp.ldp.discovery import Adjacency
from hlsp.ldp.remote import Remote
from hlsp.ldp.restart import Helper
from hlsp.ldp.session import Ending, Session
from hlsp.ldp.wire.addresses import AddressMessage, AddressWithdraw
from hlsp.ldp.wire.fec import OtherFec, Wildcard
from hlsp.ldp.wire.labels import (
    LabelAbort,
    LabelMapping,
    LabelMessage,
    LabelRelease,
    LabelRequest,
    LabelWithdraw,
)
from hlsp.ldp.wire.session import FaultTolerance, Notification
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import LdpId, Message, TlvType
from hlsp.net import Address, Prefix

if TYPE_CHECKING:
    from hlsp.ldp.peers import Peers

log = logging.getLogger(__name__)

AFTER_REJECTION = 15.0, 120.0  # the first and the longest back-off (RFC 5036, 2.5.3)
AFTER_FAILURE = 0.25, 5.0
STABLE = 30.0  # a session that has lasted this long clears the back-off


class Peer:
    def __init__(self, peers: Peers, peer: LdpId) -> None:
        self.id = peer
        self.config = peers.node.config.for_neighbor(peer.lsr_id)
        self.adjacencies: list[Adjacency] = []
        self.remote = Remote(peers.node, peers.bindings, peer)
        self.helper = Helper(peers.node, self.remote, lambda: self._soon.start(0))
        self.address: Address | None = None  # its end of the session that is called for
        self.session: Session | None = None
        self.advertiser: Advertiser | None = None  # while the session is operational
        self.minimum_ttl = 0
        self.reason = "no connection yet; check the routes and the password"  # why there is none
        self.sessions_opened = 0
        self.unfinished: set[int] = set()  # the IP versions for which End-of-LIB is yet to come
        self._peers = peers
        self._node = peers.node
        self._versions: frozenset[int] = frozenset()
        self._fec_limit = peers.node.config.limits.fecs
        self._delay = 0.0
        self._back_off = Timer(peers.node.clock, self.update)
        self._soon = Timer(peers.node.clock, self.update)
        self.remote.set_filters(peers.node.config.accept, self.config.accept)

    @property
    def is_active(self) -> bool:
        """The end with the higher transport address connects (RFC 5036, 2.5.2)."""
        own = self.address and self._node.transports.get(self.address.version)
        return own is not None and self.address is not None and int(own) > int(self.address)

    def reconfigure(self) -> None:
        config = self._node.config
        old, self.config = self.config, config.for_neighbor(self.id.lsr_id)
        self.remote.set_filters(config.accept, self.config.accept)
        if old.password != self.config.password:
            self.close(Status.SHUTDOWN, "its password was changed")
        if not config.graceful_restart.enabled:
            self.helper.stop("graceful restart was turned off")
        if self.advertiser is not None:
            self.advertiser.set_filter(self.config.advertise)
            self.has_output()
        if self.remote.over_limit and config.limits.fecs > self._fec_limit:
            self._ask_again()
        self._fec_limit = config.limits.fecs
        self.try_now()

    def try_now(self) -> None:
        """Either end was reconfigured, so what failed before may work (RFC 5036, 2.5.3)."""
        self._delay = 0.0
        self._back_off.stop()
        self.update()

    def close(self, status: Status, cause: str) -> None:
        if self.session is not None:
            self.session.close(status, cause)

    def adjacency_down(self, adjacency: Adjacency, cause: str, *, graceful: bool) -> None:
        self.adjacencies.remove(adjacency)
        if all(each.offer.transport != self.address for each in self.adjacencies):
            status = Status.HOLD_TIMER_EXPIRED if graceful else Status.SHUTDOWN
            self.close(status, f"its last adjacency is down: {cause}")
        if graceful:
            self.update()
        else:
            self.out_of_reach({adjacency.channel.interface}, cause)

    def out_of_reach(self, interfaces: Set[str | None], cause: str) -> None:
        """Not even a peer that is restarting can be sent packets there."""
        self.helper.interfaces -= interfaces
        if not (self.adjacencies or self.helper.interfaces):
            self.helper.stop(cause)
        self.update()

    def update(self) -> None:
        """Bring the session into line with the adjacencies."""
        interfaces = {name for each in self.adjacencies if (name := each.channel.interface)}
        self.remote.set_interfaces(self.helper.interfaces | interfaces)
        address, versions = self._choose_transport()
        if self.session is not None and (address, versions) != (self.address, self._versions):
            if address is None and self._is_noncompliant():
                self.close(Status.DUAL_STACK_NONCOMPLIANCE, self.reason)
            else:
                self.close(Status.SHUTDOWN, "its Hellos call for another session")
        self.address, self._versions = address, versions
        self._peers.follow(self)
        if self.session is None and address and self.is_active and not self._back_off.running:
            connection = next(self._node.connections)
            self._node.actions.append(Connect(connection, address))
            self.open(connection)
        if self.session is not None and (ttl := self._permitted_ttl()) < self.minimum_ttl:
            self._set_minimum_ttl(self.session, ttl)  # never up: a peer settles its TTL just once

    def open(self, connection: int) -> None:
        self.session = Session(self._node, self, connection, active=self.is_active)
        self._peers.sessions[connection] = self.session
        self.minimum_ttl = 0
        if ttl := self._permitted_ttl():
            self._set_minimum_ttl(self.session, ttl)

    def discard(self) -> None:
        self._back_off.close()
        self._soon.close()

    def fault_tolerance(self) -> FaultTolerance | None:
        return self._peers.restart.offer(known_peer=self.sessions_opened > 0)

    def has_output(self) -> None:
        self._peers.busy[self] = None

    def session_up(self, session: Session) -> None:
        log.info("session with %s is up: both ends agree, over %s", self.id, self.address)
        self.sessions_opened += 1
        self._node.counters["sessions_opened"] += 1
        self._node.unsaved = True
        self.remote.over_limit = False
        self.unfinished = set(self._versions)
        self.advertiser = Advertiser(
            self._peers.bindings, session, self.id, self._versions, self.config.advertise
        )
        self.advertiser.set_addresses(self._peers.addresses)
        self.helper.session_up(session.fault_tolerance)
        self.has_output()

    def session_down(self, session: Session, ending: Ending) -> None:
        del self._peers.sessions[session.connection]
        self.session = self.advertiser = None
        if session.up_at is not None:
            log.warning("session with %s is down: %s", self.id, ending.cause)
            self._node.counters["sessions_closed"] += 1
            self._node.unsaved = True
            self._peers.lost(self.id)
            offer = session.fault_tolerance
            helpful = self._node.config.graceful_restart.enabled
            if ending.graceful and helpful and offer is not None and offer.reconnect_ms:
                self.helper.session_lost(offer)
            else:
                self.remote.clear()
                self.helper.stop("its session was closed")
            if self._node.clock.now - session.up_at >= STABLE:
                self._delay = 0.0
        else:
            self._node.counters["sessions_failed"] += 1
            if ending.cause != self.reason:
                log.warning("session with %s did not open: %s", self.id, ending.cause)
        self.reason = ending.cause
        first, longest = AFTER_REJECTION if ending.rejected else AFTER_FAILURE
        self._delay = min(max(2 * self._delay, first), longest)
        self._back_off.start(self._delay)
        self._soon.start(0)

    def handle(self, message: Message) -> None:
        if (
            type(message) is LabelMapping
            and len(fecs := message.fecs) == 1
            and type(fecs[0]) is Prefix
        ):
            assert self.session is not None
            self.remote.map(fecs[0], message, self.session)  # a short cut for the bulk of all
        elif isinstance(message, LabelMessage):
            self._handle_labels(message)
        elif isinstance(message, AddressMessage):
            self.remote.add_addresses(message.addresses)
        elif isinstance(message, AddressWithdraw):
            self.remote.remove_addresses(message.addresses)
        elif isinstance(message, Notification):
            self._end_of_lib([fec.version for fec in message.fecs if isinstance(fec, Wildcard)])

    def _handle_labels(self, message: LabelMessage) -> None:
        session, advertiser = self.session, self.advertiser
        assert session is not None
        assert advertiser is not None
        if isinstance(last := message.fecs[-1], OtherFec):  # the whole message is void (3.4.1.1)
            self._node.counters["fecs_unsupported"] += 1
            session.notify(last.status, message)
            return
        for fec in message.fecs:
            if isinstance(message, LabelMapping) and isinstance(fec, Prefix):
                self.remote.map(fec, message, session)
            elif isinstance(message, LabelWithdraw) and not isinstance(fec, OtherFec):
                self.remote.withdraw(fec, message, session)
            elif isinstance(message, LabelRelease) and not isinstance(fec, OtherFec):
                advertiser.release(fec, message)
            elif isinstance(message, LabelRequest) and not isinstance(fec, OtherFec):
                advertiser.request(fec, message)
                self.has_output()
            elif isinstance(message, LabelAbort) and isinstance(fec, Prefix):
                advertiser.abort(fec, message)
            else:
                session.notify(Status.UNKNOWN_FEC, message)

    def _end_of_lib(self, versions: list[int | None]) -> None:
        self.unfinished.difference_update(versions)
        if not self.unfinished:
            self.helper.stop("it has sent its labels again")
            self._peers.restart.awaited.discard(self.id)

    def _ask_again(self) -> None:
        """For the labels that were refused."""
        self.remote.over_limit = False
        if self.session is None or self.advertiser is None:
            return
        if TlvType.TYPED_WILDCARD_CAPABILITY in self.session.capabilities:
            for version in sorted(self._versions):
                self.session.send(LabelRequest((Wildcard(version),)))
        else:
            self.close(Status.SHUTDOWN, "the labels that were refused are wanted now")

    def _is_noncompliant(self) -> bool:
        """RFC 7552, 6.1.1: Hellos of both families, and not all with the Dual-Stack TLV."""
        versions = {each.channel.version for each in self.adjacencies}
        return len(versions) > 1 and not all(each.offer.dual_stack for each in self.adjacencies)

    def _choose_transport(self) -> tuple[Address | None, frozenset[int]]:
        """The peer's transport address, and the IP versions of the labels that it may be sent."""
        offers = {each.channel.version: each.offer for each in self.adjacencies}
        if self._is_noncompliant():
            self.reason = "it sends Hellos of both families without the Dual-Stack capability"
        elif offers:
            (version, offer), *_ = offers.items()
            if offer.dual_stack is None:
                return offer.transport, frozenset({version})
            if offer.dual_stack in offers:
                return offers[offer.dual_stack].transport, frozenset({4, 6})
            self.reason = f"it prefers IPv{offer.dual_stack}, and no such Hello has come"
        return None, frozenset()

    def _permitted_ttl(self) -> int:
        """RFC 6720. A targeted adjacency says that the session may take any number of hops."""
        calling = (each for each in self.adjacencies if each.offer.transport == self.address)
        if not (self.config.ttl_security and all(each.gtsm for each in calling)):
            return 0
        # Popping an explicit null counts as a hop.
        return 254 if self._node.config.egress_label is NullLabel.EXPLICIT else 255

    def _set_minimum_ttl(self, session: Session, ttl: int) -> None:
        self.minimum_ttl = ttl
        self._node.actions.append(SetMinimumTtl(session.connection, ttl))
