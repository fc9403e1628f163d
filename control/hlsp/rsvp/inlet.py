"""The label on which one direction of an LSP arrives, and its entry in the LFIB."""

from __future__ import annotations

from functools import partial

from hlsp.clock import Timer
from hlsp.config.rsvp import EgressLabel
from hlsp.mpls.allocator import LabelError
from hlsp.mpls.entries import Entry, Owner
from hlsp.mpls.lfib import LfibError
from hlsp.mpls.stack import (
    FIRST_UNRESERVED,
    IMPLICIT_NULL,
    IPV4_EXPLICIT_NULL,
    IPV6_EXPLICIT_NULL,
    MAX_LABEL,
)
from hlsp.rsvp.channels import Carrier, Channel, Exit
from hlsp.rsvp.failure import RefusalError
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.node import Node
from hlsp.rsvp.wire import Problem

OVERLAP = 2.0  # how long the old way is kept once traffic has been told of a new one

_NULLS = {EgressLabel.IMPLICIT_NULL: IMPLICIT_NULL, EgressLabel.EXPLICIT_NULL: IPV4_EXPLICIT_NULL}


def is_usable(label: int) -> bool:
    nulls = (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, IMPLICIT_NULL)
    return FIRST_UNRESERVED <= label <= MAX_LABEL or label in nulls


class Inlet:
    """It keeps its label while the LSP is down, so that one which flaps does not use up labels."""

    __slots__ = ("_key", "_node", "_segment", "label", "preferred")

    def __init__(self, node: Node, key: LspKey, preferred: int | None) -> None:
        self._node = node
        self._key = key
        self._segment: Carrier | None = None
        self.label: int | None = None
        self.preferred = preferred  # what it was before a restart

    def open(self, channel: Channel, onward: Exit, *, recovering: bool) -> int:
        """Forward what arrives over `channel`. Returns the label to give the neighbour."""
        segment = channel if isinstance(channel, Carrier) and channel.stitching else None
        self._splice(segment, onward)
        null = None if onward.labelled else _NULLS.get(self._node.config.egress_label)
        if segment is not None:
            null = IMPLICIT_NULL  # a stitched LSP has no label of its own here (RFC 5150, 5.1.2)
        if null is not None:
            self._retire()
            return null
        lfib = self._node.lfib
        try:
            if self.label is None:
                self.label = lfib.labels.allocate(Owner.RSVP, self._node.clock.now, self.preferred)
                self._node.unsaved = True
            if not (onward.provisional and recovering and self.label in lfib.ilm):
                entry = Entry(onward.nhlfes, Owner.RSVP, self._key, port=onward.port)
                lfib.set_label(self.label, entry)
        except (LabelError, LfibError) as error:
            raise RefusalError(Problem.LABEL_ALLOCATION_FAILURE, str(error)) from None
        return self.label

    def shut(self) -> None:
        self._splice(None, None)
        if self.label is not None:
            self._node.lfib.set_label(self.label, None)

    def release(self) -> None:
        self._splice(None, None)
        if self.label is not None:
            _free(self._node, self.label)
            self.label = None

    def _retire(self) -> None:
        if self.label is not None:
            Timer(self._node.clock, partial(_free, self._node, self.label)).start(OVERLAP)
            self.label = None

    def _splice(self, segment: Carrier | None, onward: Exit | None) -> None:
        if self._segment not in (None, segment):
            assert self._segment is not None
            self._segment.splice(self, None)
        self._segment = segment
        if segment is not None:
            segment.splice(self, onward)


def _free(node: Node, label: int) -> None:
    node.lfib.set_label(label, None)
    node.lfib.labels.release(label, node.clock.now)
    node.unsaved = True
