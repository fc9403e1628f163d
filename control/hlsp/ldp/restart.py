"""Graceful restart (RFC 3478): this router's own, and its help with a peer's."""

import logging
from collections.abc import Callable, Iterable
from enum import StrEnum
from ipaddress import IPv4Address

from msgspec import Struct

from hlsp.clock import Timer
from hlsp.ldp.bindings import Bindings
from hlsp.ldp.node import Node
from hlsp.ldp.remote import Remote
from hlsp.ldp.wire.session import FaultTolerance
from hlsp.ldp.wire.tlv import LdpId
from hlsp.mpls.entries import Owner
from hlsp.net import Prefix

log = logging.getLogger(__name__)

POLL_INTERVAL = 0.2
LINGER = 2.0  # old labels forward this much longer, while neighbours take up any new ones


class Saved(Struct):
    """What a daemon leaves for the next. The LFIB does not say which FEC a label is for."""

    peers: list[tuple[IPv4Address, int]]
    labels: list[tuple[int, int, int, int]]  # the label, and its FEC's version, network and length

    @classmethod
    def of(cls, peers: Iterable[LdpId], labels: Iterable[tuple[Prefix, int]]) -> "Saved":
        return cls(
            [(peer.lsr_id, peer.label_space) for peer in peers],
            [(label, fec.version, fec.network, fec.length) for fec, label in labels],
        )


class Restart:
    """RFC 3478, 3.1. It is over once every former peer has sent End-of-LIB, or time has run out."""

    def __init__(self, node: Node, bindings: Bindings) -> None:
        self.awaited: set[LdpId] = set()
        self.links_settled = True  # RSVP, beneath, has no more LSPs to recover
        self._node = node
        self._bindings = bindings
        self._knows_peers = True
        self._holding = Timer(node.clock, lambda: self._finish("the recovery time has run out"))
        self._poll = Timer(node.clock, self._check)
        self._linger = Timer(node.clock, lambda: None)

    @property
    def recovering(self) -> bool:
        """Whether the earlier daemon's entries are still needed."""
        return self._holding.running or self._linger.running

    @property
    def incomplete(self) -> bool:
        """Whether End-of-LIB would make a helper drop labels that are yet to be sent again."""
        unclaimed = bool(self._bindings.local.remembered) or not self._knows_peers
        return self._holding.running and unclaimed

    def begin(self, saved: Saved | None) -> None:
        """Null labels need no entry, so an egress is intact even if it left none."""
        lfib = self._node.lfib
        left = {label for label, entry in lfib.ilm.items() if entry.owner is Owner.STALE}
        adopted = bool(left) or any(entry.owner is Owner.STALE for entry in lfib.ftn.values())
        if not adopted and (saved is None or saved.labels):
            return
        self._knows_peers = saved is not None
        if saved is not None:
            self.awaited = {LdpId(*peer) for peer in saved.peers}
            remembered = {Prefix(*fec): label for label, *fec in saved.labels if label in left}
            self._bindings.local.remembered = remembered
            log.info(
                "restarting: labels held %d, peers awaited %d", len(remembered), len(saved.peers)
            )
        else:
            log.info("restarting with no saved labels: the old ones are held beside the new")
        self._holding.start(self._node.config.graceful_restart.recovery_time)
        self._poll.start(POLL_INTERVAL)

    def offer(self, *, known_peer: bool) -> FaultTolerance | None:
        """A peer that lost only the session may count on this router's labels as well."""
        config = self._node.config.graceful_restart
        recovery = config.recovery_time if known_peer else 0
        if self._holding.running:
            recovery = max(self._holding.due - self._node.clock.now, POLL_INTERVAL)
        offer = FaultTolerance(round(config.reconnect_time * 1000), round(recovery * 1000))
        return offer if config.enabled else None

    def _check(self) -> None:
        if self._knows_peers and self.links_settled and not (self.awaited or self._bindings.dirty):
            self._finish("every peer has sent its labels")
        else:
            self._poll.start(POLL_INTERVAL)

    def _finish(self, cause: str) -> None:
        local = self._bindings.local
        log.info(
            "the restart is over: %s; %d labels were not claimed", cause, len(local.remembered)
        )
        self._bindings.review(local.remembered)
        local.remembered, self.awaited = {}, set()
        self._node.unsaved = True
        self._holding.stop()
        self._poll.stop()
        self._linger.start(LINGER)


class Phase(StrEnum):
    RECONNECTING = "reconnecting"
    RECOVERING = "recovering"


class Helper:
    """RFC 3478, 3.3: goes on using a peer's labels while it is away. Calls `done` at the end."""

    def __init__(self, node: Node, remote: Remote, done: Callable[[], None]) -> None:
        self.phase: Phase | None = None
        self.interfaces: frozenset[str] = frozenset()  # where it was adjacent, Hellos or not
        self._node = node
        self._remote = remote
        self._done = done
        self._timer = Timer(node.clock, lambda: self.stop("its time has run out"))

    def session_lost(self, offer: FaultTolerance) -> None:
        wait = min(offer.reconnect_ms / 1000, self._node.config.graceful_restart.max_reconnect_time)
        self.phase, self.interfaces = Phase.RECONNECTING, self._remote.interfaces
        self._remote.mark_stale()
        self._timer.start(wait)
        self._node.counters["restarts_helped"] += 1
        log.info("%s may be restarting: its labels are kept for %g s", self._remote.id, wait)

    def session_up(self, offer: FaultTolerance | None) -> None:
        if offer is None or not offer.recovery_ms:
            self.stop("it has not kept its forwarding state")
        elif self.phase is not None:
            self.phase = Phase.RECOVERING
            longest = self._node.config.graceful_restart.max_recovery_time
            self._timer.start(min(offer.recovery_ms / 1000, longest))

    def stop(self, cause: str) -> None:
        if self.phase is not None:
            self.phase, self.interfaces = None, frozenset()
            self._timer.stop()
            removed = self._remote.remove_stale()
            log.info(
                "the wait for %s is over: %s; %d stale labels go", self._remote.id, cause, removed
            )
            self._done()
