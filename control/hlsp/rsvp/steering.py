"""Which of this router's LSPs the traffic to each prefix enters."""

from __future__ import annotations

from collections.abc import Callable

from hlsp.mpls.entries import Entry, Nhlfe, Owner
from hlsp.mpls.lfib import LfibError
from hlsp.mpls.stack import IPV6_EXPLICIT_NULL
from hlsp.net import Prefix
from hlsp.rsvp.head import Head
from hlsp.rsvp.node import Node

_EVERY_CLASS: frozenset[int] = frozenset()


class Steering:
    """`serving` gives the LSP that carries a primary's traffic now: itself, a standby, or none."""

    def __init__(self, node: Node, serving: Callable[[Head], Head | None]) -> None:
        self.troubles: dict[Prefix, str] = {}  # why a prefix is not in the table
        self._node = node
        self._serving = serving
        self._primaries: dict[Prefix, tuple[Head, ...]] = {}
        self._prefixes: dict[Head, tuple[Prefix, ...]] = {}
        self._dirty: dict[Prefix, None] = {}

    def assign(self, head: Head, prefixes: tuple[Prefix, ...]) -> None:
        self.refresh(head)
        for prefix in self._prefixes.pop(head, ()):
            if others := tuple(each for each in self._primaries.pop(prefix) if each is not head):
                self._primaries[prefix] = others
        if prefixes:
            self._prefixes[head] = tuple(dict.fromkeys(prefixes))
            for prefix in self._prefixes[head]:
                self._primaries[prefix] = (*self._primaries.get(prefix, ()), head)
            self.refresh(head)

    def refresh(self, head: Head) -> None:
        if head in self._prefixes:
            self._dirty.update(dict.fromkeys(self._prefixes[head]))
            self._node.agenda.add(self)

    def settle(self) -> None:
        prefixes, self._dirty, self.troubles = self._dirty | dict.fromkeys(self.troubles), {}, {}
        lfib = self._node.lfib
        for prefix in prefixes:
            try:
                if (entry := self._entry(prefix)) is not None:
                    lfib.bind(prefix, entry)
                    continue
            except LfibError as error:
                self.troubles[prefix] = f"{prefix} cannot enter it: {error}"
                self._node.agenda.wait(self)
            lfib.unbind(prefix, Owner.RSVP)

    def _entry(self, prefix: Prefix) -> Entry | None:
        """It names the link beneath each LSP, so that thousands follow that link in one write."""
        tagged = prefix.version == 6 and self._node.config.ipv6_explicit_null
        nhlfes, fec = [], None
        for primary in sorted(self._primaries.get(prefix, ()), key=lambda head: head.config.name):
            head = self._serving(primary)
            if head is not None and (first := head.nhlfe) is not None:
                labels, mtu = first.labels, first.mtu
                if tagged:
                    labels, mtu = (*labels, IPV6_EXPLICIT_NULL), mtu - 4
                dscp = frozenset(primary.config.dscp) or _EVERY_CLASS
                nhlfes.append(Nhlfe(labels, first.link, mtu, primary.config.weight, dscp))
                fec = fec or head.active.lsp.key
        return Entry(tuple(nhlfes), Owner.RSVP, fec) if nhlfes else None
