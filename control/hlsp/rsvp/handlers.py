"""Takes each message to the LSP that it is about, if it comes from that LSP's own neighbour."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator

from hlsp.rsvp.downstream import NextHop
from hlsp.rsvp.identity import LspKey, Title
from hlsp.rsvp.lsr import Lsr
from hlsp.rsvp.outbox import Letter
from hlsp.rsvp.peer import Peer
from hlsp.rsvp.request import RISK_COLLECTION_BIT, Grant, Request
from hlsp.rsvp.upstream import PreviousHop, arrival
from hlsp.rsvp.wire import (
    ACK_DESIRED,
    ATTRIBUTE_FLAGS_TLV,
    STITCHING_BIT,
    DecodeError,
    ErrorCode,
    ErrorSpec,
    FilterSpec,
    FlowDescriptor,
    Flowspec,
    GeneralizedLabelRequest,
    Ipv4Session,
    LspRequiredAttributes,
    Message,
    MessageId,
    MessageIdAck,
    MessageType,
    Problem,
    RecoveryLabel,
    ReservationStyle,
    RsvpHop,
    RsvpObject,
    SenderTemplate,
    SenderTspec,
    Session,
    SessionAttribute,
    Style,
    TimeValues,
)
from hlsp.rsvp.wire.labels import PACKET_ENCODING

log = logging.getLogger(__name__)

PACKET_SWITCHING = range(1, 5)  # PSC-1 to PSC-4
MAX_SENDERS = 64  # in one session, which bounds the work on a shared Resv

Code = tuple[int, int]  # an error's code and value

_RECEIVED: dict[int, str] = {kind: f"received_{kind.name.lower()}" for kind in MessageType}


class _NotYetError(Exception):
    """The message is left unacknowledged, so that its sender repeats it."""


class Handlers:
    def __init__(self, lsr: Lsr) -> None:
        self._lsr = lsr
        self._counters = lsr.node.counters
        self._handlers: dict[int, Callable[[Peer, Message, MessageId | None], None]] = {
            MessageType.PATH: self._path,
            MessageType.RESV: self._resv,
            MessageType.PATH_ERR: self._path_error,
            MessageType.RESV_ERR: self._resv_error,
            MessageType.PATH_TEAR: self._path_tear,
            MessageType.RESV_TEAR: self._resv_tear,
        }

    def handle(self, peer: Peer, message: Message) -> None:
        self._counters[_RECEIVED.get(message.type, "received_unknown")] += 1
        stamp = message.first(MessageId)
        try:
            peer.receive(message)
            if stamp is not None:
                peer.leases.follow_epoch(stamp.epoch)
            if handler := self._handlers.get(message.type):
                handler(peer, message, stamp)
        except _NotYetError:
            return
        except DecodeError as error:
            self._lsr.transport.discard("malformed", f"from {peer}", error)
            return
        if stamp is not None and stamp.flags & ACK_DESIRED:
            peer.outbox.answer(MessageIdAck(stamp.epoch, stamp.identifier))

    def _path(self, peer: Peer, path: Message, stamp: MessageId | None) -> None:
        hop = path.required(RsvpHop)
        if (code := _rejection(path) or _unmet_attribute(path)) is not None:
            self._reject_path(peer, path, code)
            return
        key = LspKey(path.required(Session), path.required(SenderTemplate))
        request, times = Request.of(path), path.required(TimeValues)
        lsp = self._lsr.lsps.get(key)
        side = lsp and lsp.upstream
        known = isinstance(side, PreviousHop) and side.peer is peer
        if not (known and lsp and request == lsp.wanted) and (fault := self._fault(key, request)):
            self._reject_path(peer, path, _code(fault))
            return
        if side is None:
            side = self._create(peer, path, key, request, hop)
        elif not known:  # if the route has really changed, a PathTear is on its way by the old one
            self._counters["wrong_neighbor"] += 1
            raise _NotYetError
        if isinstance(side, PreviousHop) and not side.lease.outranks(stamp):
            side.receive_path(request, hop, stamp, times)

    def _fault(self, key: LspKey, request: Request) -> Problem | None:
        """What is wrong with a Path in itself, so that it leaves no state."""
        names_us, wanted = self._lsr.routing.names_us, request.label_request
        if key.sender.address == self._lsr.node.router_id or any(
            map(names_us, request.record or ())
        ):
            return Problem.ROUTING_LOOP
        if request.route == ():
            return Problem.BAD_EXPLICIT_ROUTE
        if request.route and not (
            names_us(request.route[0]) or getattr(request.route[0], "loose", False)
        ):
            return Problem.BAD_INITIAL_SUBOBJECT
        if isinstance(wanted, GeneralizedLabelRequest):
            if wanted.encoding != PACKET_ENCODING:
                return Problem.UNSUPPORTED_ENCODING
            if wanted.switching_type not in PACKET_SWITCHING:
                return Problem.SWITCHING_TYPE
        return None

    def _create(
        self, peer: Peer, path: Message, key: LspKey, request: Request, hop: RsvpHop
    ) -> PreviousHop | None:
        lsr = self._lsr
        crowded = len(lsr.sessions.get(key.session, ())) >= MAX_SENDERS
        if crowded or peer.paths >= lsr.node.config.max_lsps_per_neighbor:
            why = "its session is too large" if crowded else "`max_lsps_per_neighbor` is reached"
            lsr.transport.discard("refused_lsps", f"from {peer}", why)
            self._reject_path(peer, path, _code(Problem.POLICY_REJECTION))
            return None
        way_in = arrival(lsr.links, peer, hop)
        if way_in is None:
            if lsr.recovery.active or not hop.if_ids:  # the news of its link has yet to come
                raise _NotYetError
            self._reject_path(peer, path, _code(Problem.UNKNOWN_INTERFACE_INDEX))
            return None
        side = PreviousHop(lsr, key, request, peer, hop, way_in)
        if lsr.recovery.active and (label := path.first(RecoveryLabel)) is not None:
            side.lsp.inlet.preferred, side.lsp.restored = label.label, True
        return side

    def _resv(self, peer: Peer, resv: Message, stamp: MessageId | None) -> None:
        if (code := _rejection(resv)) is not None:
            self._reject_resv(peer, resv, None, code)
            return
        session, times = resv.required(Session), resv.required(TimeValues)
        if resv.required(Style).options not in (ReservationStyle.FF, ReservationStyle.SE):
            self._reject_resv(peer, resv, None, _code(Problem.UNKNOWN_STYLE))
            return
        flows, early = resv.flow_descriptors(), False
        for flow in flows:
            hop = self._next_hop(peer, session, flow.filter_spec.sender_template())
            grant = Grant.of(resv, flow, alone=len(flows) == 1)
            if hop is None and self._lsr.recovery.active:
                early = True
            elif hop is None:
                known = session in self._lsr.sessions
                lack = Problem.NO_SENDER_INFORMATION if known else Problem.NO_PATH_INFORMATION
                self._reject_resv(peer, resv, flow, _code(lack))
            elif grant is None:
                self._reject_resv(peer, resv, flow, _code(Problem.UNACCEPTABLE_LABEL))
            elif not hop.lease.outranks(stamp):
                hop.receive_resv(grant, stamp, times)
        if early:
            raise _NotYetError

    def _path_error(self, peer: Peer, message: Message, stamp: MessageId | None) -> None:
        error = message.required(ErrorSpec)
        hop = self._next_hop(peer, message.required(Session), message.required(SenderTemplate))
        if hop is None or hop.lease.outranks(stamp):
            return
        if error.code != ErrorCode.NOTIFICATION:
            hop.receive_error(error, message.forwarded())
        elif isinstance(hop.lsp.upstream, PreviousHop):
            hop.lsp.upstream.send_error(error, message.forwarded())
        else:
            log.info("%s: %s reports: %s", hop.lsp, error.node, error.words)

    def _resv_error(self, peer: Peer, message: Message, stamp: MessageId | None) -> None:
        """The egress takes note and no more, so errors cannot go round (RFC 6107, 3.6)."""
        error, style = message.required(ErrorSpec), message.required(Style)
        for flow in message.flow_descriptors():
            side = self._previous_hop(peer, message, flow.filter_spec.sender_template())
            if side is None:
                continue
            if isinstance(side.lsp.downstream, NextHop):
                descriptor = filter(None, (style, flow.flowspec, flow.filter_spec))
                side.lsp.downstream.send_resv_error(error, (*message.forwarded(), *descriptor))
            else:
                log.info("%s: %s refuses its Resv: %s", side.lsp, error.node, error.words)

    def _path_tear(self, peer: Peer, message: Message, stamp: MessageId | None) -> None:
        sender = message.first(SenderTemplate)
        others = self._lsr.sessions.get(message.required(Session), ())
        for each in [sender] if sender else [lsp.key.sender for lsp in others]:
            side = self._previous_hop(peer, message, each)
            if side is not None and not side.lease.outranks(stamp):
                side.receive_tear(message.forwarded())

    def _resv_tear(self, peer: Peer, message: Message, stamp: MessageId | None) -> None:
        for sender in message.all(FilterSpec):
            hop = self._next_hop(peer, message.required(Session), sender.sender_template())
            if hop is not None and not hop.lease.outranks(stamp):
                hop.receive_tear(stamp, message.forwarded())

    def _previous_hop(
        self, peer: Peer, message: Message, sender: SenderTemplate
    ) -> PreviousHop | None:
        lsp = self._lsr.lsps.get(LspKey(message.required(Session), sender))
        side = lsp and lsp.upstream
        if isinstance(side, PreviousHop) and side.peer is peer:
            return side
        self._counters["no_state" if side is None else "wrong_neighbor"] += 1
        return None

    def _next_hop(self, peer: Peer, session: Session, sender: SenderTemplate) -> NextHop | None:
        lsp = self._lsr.lsps.get(LspKey(session, sender))
        side = lsp and lsp.downstream
        if isinstance(side, NextHop) and side.peer is peer:
            return side
        self._counters["no_state" if side is None else "wrong_neighbor"] += 1
        return None

    def _reject_path(self, peer: Peer, path: Message, code: Code) -> None:
        attribute = path.first(SessionAttribute)
        owner = Title.parse(attribute.text).owner if attribute else None
        error = ErrorSpec(self._lsr.transport.address_for(peer), *code)
        objects = (*_of_class(path, Session), error, *_of_class(path, SenderTemplate, SenderTspec))
        peer.notify(Letter(MessageType.PATH_ERR, objects, None, owner))

    def _reject_resv(
        self, peer: Peer, resv: Message, flow: FlowDescriptor | None, code: Code
    ) -> None:
        address = self._lsr.transport.address_for(peer)
        descriptor = _of_class(resv, Flowspec, FilterSpec)
        if flow is not None:
            descriptor = filter(None, (flow.flowspec, flow.filter_spec))
        head = *_of_class(resv, Session), RsvpHop(address), ErrorSpec(address, *code)
        peer.notify(Letter(MessageType.RESV_ERR, (*head, *_of_class(resv, Style), *descriptor)))


def _code(problem: Problem) -> Code:
    return problem.code, problem.error_value


def _of_class(message: Message, *classes: type[RsvpObject]) -> Iterator[RsvpObject]:
    """The first of each class, whatever its C-Type."""
    for cls in classes:
        yield from [item for item in message.objects if item.class_num == cls.class_num][:1]


def _rejection(message: Message) -> Code | None:
    if (plain := message.first(Ipv4Session)) is not None:
        return ErrorCode.UNKNOWN_OBJECT_C_TYPE, plain.class_num << 8 | plain.c_type
    return message.rejection()


def _unmet_attribute(path: Message) -> Code | None:
    """RFC 5420, 5.2."""
    for required in path.all(LspRequiredAttributes):
        for tlv in required.tlvs:
            if tlv.type != ATTRIBUTE_FLAGS_TLV:
                return ErrorCode.UNKNOWN_ATTRIBUTES_TLV, tlv.type
        if unknown := required.bits - {STITCHING_BIT, RISK_COLLECTION_BIT}:
            return ErrorCode.UNKNOWN_ATTRIBUTES_BIT, min(*unknown, 0xFFFF)
    return None
