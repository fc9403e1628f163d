"""Answers echo requests from the LFIB and the protocols' bindings (RFC 8029, 4.4).

Depths count from the bottom of the stack, as 1.
"""

from __future__ import annotations

from msgspec import Struct
from msgspec.structs import replace

from hlsp.mpls.entries import Entry
from hlsp.mpls.stack import (
    ENTROPY_LABEL_INDICATOR,
    FIRST_UNRESERVED,
    IMPLICIT_NULL,
    IPV4_EXPLICIT_NULL,
    IPV6_EXPLICIT_NULL,
    ROUTER_ALERT,
    StackEntry,
)
from hlsp.net import Prefix
from hlsp.oam.lsr import Binding, Lsr
from hlsp.oam.wire.downstream import (
    ALL_ROUTERS,
    INTERFACE_REQUESTED,
    UNKNOWN_ROUTER,
    DownstreamLabel,
    Received,
)
from hlsp.oam.wire.echo import (
    COPY_PAD,
    ONLY_IF_TTL_EXPIRED,
    PORT,
    REPLY,
    REQUEST,
    VALIDATE_FEC_STACK,
    Echo,
    ReplyMode,
    ReturnCode,
)
from hlsp.oam.wire.fec import Fec, GenericFec, NilFec
from hlsp.oam.wire.tlv import EchoError, Tlv
from hlsp.rsvp.identity import LspKey
from hlsp.udp import UdpPacket

MAX_DOWNSTREAMS = 8  # keeps a reply within one frame

_POPPED = (IPV4_EXPLICIT_NULL, ROUTER_ALERT, IPV6_EXPLICIT_NULL)
_LOOPBACK = (Prefix.parse("127.0.0.0/8"), Prefix.parse("::ffff:127.0.0.0/104"))


class Arrival(Struct, frozen=True):
    interface: str
    stack: tuple[StackEntry, ...]
    packet: UdpPacket

    @property
    def is_request(self) -> bool:
        packet = self.packet
        return packet.destination_port == PORT and any(packet.destination in p for p in _LOOPBACK)


class Stop(Struct, frozen=True):
    """Where popping ends: at a label that is switched or unknown, or at depth 0."""

    depth: int
    entry: Entry | None
    expired: bool  # by TTL, or by a router alert: the packet goes no further


def walk(lsr: Lsr, stack: tuple[StackEntry, ...]) -> Stop:
    """Steps 3 and 4, as far as "Pop and Continue Processing"."""
    expired = entropy = False
    for index, item in enumerate(stack):
        if entropy or item.label == ENTROPY_LABEL_INDICATOR:
            entropy = not entropy
            continue
        expired = expired or item.ttl <= 1 or item.label == ROUTER_ALERT
        entry = lsr.lfib.ilm.get(item.label)
        if item.label not in _POPPED and (entry is None or entry.nhlfes):
            return Stop(len(stack) - index, entry, expired)
    return Stop(0, None, expired)


def respond(lsr: Lsr, arrival: Arrival, time: int) -> Echo | None:
    """The reply, if the request ends at this router and wants one. `time` is in NTP format.

    Raises EchoError if there is not even a header to answer.
    """
    stop = walk(lsr, arrival.stack)
    header = Echo.decode_header(arrival.packet.payload)
    if header.type != REQUEST or header.reply_mode not in (
        ReplyMode.UDP,
        ReplyMode.UDP_WITH_ROUTER_ALERT,
    ):
        return None
    if not stop.expired and (stop.depth or (arrival.stack and header.flags & ONLY_IF_TTL_EXPIRED)):
        return None
    reply = replace(header, type=REPLY, flags=0, return_subcode=0, time_received=time)
    try:
        request = Echo.decode(arrival.packet.payload)
    except EchoError:
        request = header
    if not request.fecs or len(request.downstreams) > 1:
        reply.return_code = ReturnCode.MALFORMED
    elif errored := tuple(tlv for tlv in request.unknown if tlv.mandatory):
        reply.return_code, reply.errored = ReturnCode.NOT_UNDERSTOOD, errored
    else:
        _Check(lsr, arrival, request, reply).run(stop)
        if isinstance(request.fecs[-1], LspKey):  # a reply with no route follows that LSP back
            reply.fecs = request.fecs
    reply.pad = request.pad if request.pad.startswith(COPY_PAD) else b""
    reply.reply_tos = request.reply_tos
    return reply


class _Check:
    """Fills in the reply to one well-formed request."""

    def __init__(self, lsr: Lsr, arrival: Arrival, request: Echo, reply: Echo) -> None:
        self._lsr, self._arrival, self._request, self._reply = lsr, arrival, request, reply
        self._labels = [entry.label for entry in arrival.stack if entry.label != ROUTER_ALERT]
        self._announced = request.downstreams[0] if request.downstreams else None
        interface = lsr.interfaces.get(arrival.interface)
        self._index = interface.index if interface else 0
        self._addresses = [own.ip for own in interface.addresses] if interface else []

    def run(self, stop: Stop) -> None:
        if stop.depth and stop.entry is None:
            code, depth = ReturnCode.NO_LABEL_ENTRY, stop.depth
        elif not self._came_as_announced():
            code, depth = ReturnCode.MISMATCH, stop.depth
        elif stop.entry is None:
            code, depth = self._egress()
        else:
            code, depth = self._transit(stop.entry, stop.depth)
        self._reply.return_code, self._reply.return_subcode = code, min(depth, 0xFF)
        wanted = self._announced is not None and self._announced.flags & INTERFACE_REQUESTED
        if wanted or code in (ReturnCode.MISMATCH, ReturnCode.UPSTREAM_UNKNOWN):
            interface = next((own for own in self._addresses if own.version == 4), self._index)
            self._reply.received = Received(self._lsr.router_id, interface, self._arrival.stack)

    def _came_as_announced(self) -> bool:
        announced = self._announced
        if announced is None or announced.address in ALL_ROUTERS:
            return True
        if announced.labels and self._labels != [
            each.label for each in announced.labels if each.label != IMPLICIT_NULL
        ]:
            return False
        if isinstance(announced.interface, int):
            return announced.address in (*UNKNOWN_ROUTER, self._lsr.router_id, *self._addresses)
        return announced.interface in self._addresses

    def _egress(self) -> tuple[ReturnCode, int]:
        """Steps 5 and 6. The LSP under test is the lowest that has a FEC."""
        fecs = self._request.fecs
        if isinstance(fecs[0], NilFec):  # the FEC is hidden (4.4.1)
            return ReturnCode.EGRESS, 1
        depth, fec = next(item for item in enumerate(fecs[::-1], 1) if type(item[1]) is not NilFec)
        binding = self._binding(fec)
        if binding is None:
            return ReturnCode.NO_MAPPING, depth
        labelled = binding.label < FIRST_UNRESERVED or binding.label in self._labels
        return ReturnCode.EGRESS if binding.egress and labelled else ReturnCode.WRONG_LABEL, depth

    def _transit(self, entry: Entry, depth: int) -> tuple[ReturnCode, int]:
        """Step 4, for a label that is switched."""
        announced, fecs = self._announced, self._request.fecs
        label = self._arrival.stack[-depth].label
        beneath, aligned = self._beneath(depth)
        fec_depth = len(beneath) + 1
        if aligned and fec_depth <= len(fecs) and not isinstance(fecs[-fec_depth], NilFec):
            binding = self._binding(fecs[-fec_depth])
            if self._request.flags & VALIDATE_FEC_STACK and (not binding or binding.label != label):
                return ReturnCode.WRONG_LABEL if binding else ReturnCode.NO_MAPPING, fec_depth
            if binding and binding.egress and beneath and beneath[0].label == IMPLICIT_NULL:
                beneath, fec_depth = beneath[1:], fec_depth - 1  # a stitching segment ends here
        pops = max(0, len(fecs) - fec_depth) if aligned else 0
        found = [self._lsr.downstream(nhlfe, entry.fec, beneath, pops) for nhlfe in entry.nhlfes]
        downstreams = [each for each in found if each is not None][:MAX_DOWNSTREAMS]
        if not downstreams or entry.bottom_only:
            return ReturnCode.NO_MPLS_FORWARDING, depth
        if announced is None:
            return ReturnCode.SWITCHED, depth
        self._reply.downstreams = tuple(
            replace(each, detailed=announced.detailed) for each in downstreams
        )
        if announced.address in UNKNOWN_ROUTER:
            return ReturnCode.UPSTREAM_UNKNOWN, depth
        if announced.detailed and any(each.changes for each in downstreams):
            return ReturnCode.FEC_CHANGE, 0
        return ReturnCode.SWITCHED, depth

    def _beneath(self, depth: int) -> tuple[tuple[DownstreamLabel, ...], bool]:
        """The labels beneath that depth, and whether they line up with the FECs.

        They do when the hop before announced them, for then the implicit nulls are among them.
        """
        announced = self._announced
        if announced is not None and announced.address not in ALL_ROUTERS:
            real = [n for n, each in enumerate(announced.labels) if each.label != IMPLICIT_NULL]
            if len(real) >= depth:
                return announced.labels[real[-depth] + 1 :], True
        lower = self._arrival.stack[len(self._arrival.stack) - depth + 1 :]
        return tuple(DownstreamLabel(entry.label) for entry in lower), False

    def _binding(self, fec: Fec) -> Binding | None:
        if isinstance(fec, Tlv | NilFec):
            return None
        return self._lsr.signalling.binding(fec.prefix if isinstance(fec, GenericFec) else fec)
