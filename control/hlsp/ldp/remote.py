"""What one peer has told this router: its addresses and its labels, all retained liberally."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

from hlsp.config.ldp import EVERYTHING, PrefixList
from hlsp.ldp.matching import is_routable
from hlsp.ldp.node import Node
from hlsp.ldp.session import Session
from hlsp.ldp.wire.fec import Wildcard
from hlsp.ldp.wire.labels import LabelMapping, LabelRelease, LabelWithdraw
from hlsp.ldp.wire.tlv import LdpId, Tlv
from hlsp.mpls.stack import (
    FIRST_UNRESERVED,
    IMPLICIT_NULL,
    IPV4_EXPLICIT_NULL,
    IPV6_EXPLICIT_NULL,
)
from hlsp.net import Address, Prefix

if TYPE_CHECKING:
    from hlsp.ldp.bindings import Bindings

log = logging.getLogger(__name__)

MOST_FORWARDED = 192  # bytes of unknown TLVs that still fit a Mapping into the smallest PDU

_NULLS = (IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL)


class Remote:
    """It outlives a session while the peer restarts: what it holds is then stale, and in use."""

    def __init__(self, node: Node, bindings: Bindings, peer: LdpId) -> None:
        self.id = peer
        self.labels: dict[Prefix, int] = {}
        self.forwarded: dict[Prefix, tuple[Tlv, ...]] = {}  # unknown TLVs that have the F bit
        self.addresses: set[Address] = set()
        self.interfaces: frozenset[str] = frozenset()  # on which it is adjacent
        self.filters: tuple[PrefixList, ...] = ()  # a label is used if all of these permit it
        self.stale: set[Prefix] = set()
        self.over_limit = False  # a label of this session has been refused
        self._stale_addresses: set[Address] = set()
        self._node = node
        self._bindings = bindings

    def accepts(self, fec: Prefix) -> bool:
        return all(each.permits(fec) for each in self.filters)

    def set_filters(self, *filters: PrefixList) -> None:
        filters = tuple(each for each in filters if each != EVERYTHING)
        if filters != self.filters:
            self.filters = filters
            self._bindings.review(self.labels)

    def set_interfaces(self, interfaces: frozenset[str]) -> None:
        if interfaces != self.interfaces:
            self.interfaces = interfaces
            self._bindings.peer_moved(self, self.addresses)

    def add_addresses(self, addresses: Iterable[Address]) -> None:
        listed = {each for each in addresses if not getattr(each, "ipv4_mapped", None)}
        self._stale_addresses -= listed
        new = listed - self.addresses
        if len(self.addresses) + len(new) > self._node.config.limits.fecs:
            self._node.counters["addresses_over_limit"] += len(new)
        elif new:
            self.addresses |= new
            self._bindings.peer_moved(self, new)

    def remove_addresses(self, addresses: Iterable[Address]) -> None:
        if gone := self.addresses.intersection(addresses):
            self.addresses -= gone
            self._bindings.peer_moved(self, gone)

    def map(self, fec: Prefix, message: LabelMapping, session: Session) -> None:
        """RFC 5036, A.1.2. Whether the label is used is for `bindings` to say."""
        label, old = message.label, self.labels.get(fec)
        assert label is not None
        if fec.version not in self._node.transports or not is_routable(fec):
            self._node.counters["mappings_ignored"] += 1
            return
        if label < FIRST_UNRESERVED and label not in _NULLS:
            self._node.counters["mappings_with_reserved_label"] += 1
            session.send(LabelRelease((fec,), label))
            return
        if old is None:
            if len(self.labels) >= self._node.config.limits.fecs:
                self._refuse(fec, label, session)
                return
            self._bindings.matcher.learn(fec)
        elif fec in self.stale:
            self.stale.remove(fec)
        elif old != label:
            session.send(LabelRelease((fec,), old))  # LMp.10a
        self.labels[fec] = label
        if message.extra or self.forwarded:
            self._keep_unknown_tlvs(fec, message.extra)
        self._bindings.dirty[fec] = None

    def withdraw(self, fec: Prefix | Wildcard, message: LabelWithdraw, session: Session) -> None:
        """RFC 5036, A.1.5: a Withdraw is answered even if it names no label that is held."""
        label, held = message.label, self.labels
        for each in [fec] if isinstance(fec, Prefix) else list(filter(fec.covers, held)):
            if each in held and label in (None, held[each]):
                self._remove(each)
        if isinstance(fec, Prefix) and label is not None:
            session.send_label(LabelRelease, fec, label)
        else:
            session.send(LabelRelease((fec,), label))

    def mark_stale(self) -> None:
        self.stale, self._stale_addresses = set(self.labels), set(self.addresses)

    def remove_stale(self) -> int:
        """Returns how many labels went."""
        fecs, addresses = self.stale, self._stale_addresses
        self.stale, self._stale_addresses = set(), set()
        for fec in fecs:
            self._remove(fec)
        self.remove_addresses(addresses)
        return len(fecs)

    def clear(self) -> None:
        self.mark_stale()
        self.remove_stale()
        self.labels.clear()  # gives the memory back

    def _remove(self, fec: Prefix) -> None:
        del self.labels[fec]
        self.stale.discard(fec)
        self.forwarded.pop(fec, None)
        self._bindings.matcher.forget(fec)
        self._bindings.dirty[fec] = None

    def _keep_unknown_tlvs(self, fec: Prefix, extra: tuple[Tlv, ...]) -> None:
        tlvs = tuple(tlv for tlv in extra if tlv.forwarded)
        if 0 < sum(len(tlv.encode()) for tlv in tlvs) <= MOST_FORWARDED:
            self.forwarded[fec] = tlvs
        else:
            self.forwarded.pop(fec, None)

    def _refuse(self, fec: Prefix, label: int, session: Session) -> None:
        self._node.counters["mappings_over_limit"] += 1
        session.send(LabelRelease((fec,), label))
        if not self.over_limit:
            self.over_limit = True
            log.warning(
                "labels from %s are refused, from %s on: it has reached `fecs` in [ldp.limits]",
                self.id,
                fec,
            )
