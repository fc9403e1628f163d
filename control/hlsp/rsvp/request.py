"""What a Path asks for and what a Resv grants, apart from the hop that each crosses."""

from __future__ import annotations

from msgspec import Struct

from hlsp.rsvp.identity import LspKey, Title
from hlsp.rsvp.wire import (
    STITCHING_BIT,
    Adspec,
    Affinities,
    ExplicitRoute,
    FlowDescriptor,
    Flowspec,
    GeneralizedLabelRequest,
    LabelRequest,
    LspAttributes,
    LspRequiredAttributes,
    LspTunnelInterfaceId,
    Message,
    RecordRoute,
    ReservationStyle,
    RsvpObject,
    SenderTspec,
    SessionAttribute,
    SessionFlags,
    Style,
    Subobject,
    UnknownObject,
    UpstreamLabel,
)

POLICY_DATA = 14
RISK_COLLECTION_BIT = 12  # RFC 8001
MAX_RECORDED = 256  # subobjects; a longer RRO is dropped (RFC 3209, 4.4.3)

Route = tuple[Subobject, ...]

_NO_ATTRIBUTE = SessionAttribute(b"", setup_priority=7, holding_priority=0)
_SHARED, _FIXED = Style(ReservationStyle.SE), Style(ReservationStyle.FF)
_NO_AFFINITIES = Affinities()


class Request(Struct, frozen=True, gc=False):
    title: Title
    label_request: LabelRequest | GeneralizedLabelRequest
    tspec: SenderTspec
    attribute: SessionAttribute | None = None
    route: Route | None = None  # as received: it starts with this router
    record: Route | None = None
    adspec: Adspec | None = None
    links: tuple[LspTunnelInterfaceId, ...] = ()
    upstream_label: int | None = None  # only a bidirectional LSP has one
    carried: tuple[RsvpObject, ...] = ()  # passed on as they came

    @classmethod
    def of(cls, path: Message) -> Request:
        attribute = path.first(SessionAttribute)
        route, record = path.first(ExplicitRoute), path.first(RecordRoute)
        upstream = path.first(UpstreamLabel)
        return cls(
            Title.parse(attribute.text if attribute else ""),
            path.first(GeneralizedLabelRequest) or path.required(LabelRequest),
            path.required(SenderTspec),
            attribute,
            None if route is None else route.subobjects,
            None if record is None else record.subobjects,
            path.first(Adspec),
            tuple(path.all(LspTunnelInterfaceId)),
            None if upstream is None else upstream.label,
            _carried(path),
        )

    @property
    def bandwidth(self) -> int:
        return self.tspec.bandwidth

    @property
    def setup_priority(self) -> int:
        return (self.attribute or _NO_ATTRIBUTE).setup_priority

    @property
    def holding_priority(self) -> int:
        """No worse than the setup priority, or two LSPs could preempt each other for ever."""
        return min((self.attribute or _NO_ATTRIBUTE).holding_priority, self.setup_priority)

    @property
    def affinities(self) -> Affinities:
        return (self.attribute or _NO_ATTRIBUTE).affinities or _NO_AFFINITIES

    @property
    def generalized(self) -> bool:
        return isinstance(self.label_request, GeneralizedLabelRequest)

    @property
    def two_way(self) -> bool:
        return self.upstream_label is not None

    @property
    def wants_stitching(self) -> bool:
        return self._asks(STITCHING_BIT)

    @property
    def wants_risks(self) -> bool:
        return self._asks(RISK_COLLECTION_BIT)

    @property
    def style(self) -> Style:
        return _SHARED if self.has(SessionFlags.SE_STYLE) else _FIXED

    def has(self, flag: SessionFlags) -> bool:
        return self.attribute is not None and flag in self.attribute.flags

    def share(self, key: LspKey) -> object:
        """The LSPs of one session share bandwidth if they asked for that (RFC 3209, 2.5)."""
        return key.session if self.has(SessionFlags.SE_STYLE) else key

    def _asks(self, bit: int) -> bool:
        kinds = (LspAttributes, LspRequiredAttributes)
        return any(bit in item.bits for item in self.carried if isinstance(item, kinds))


class Grant(Struct, frozen=True, gc=False):
    """One sender's part of a Resv."""

    style: Style
    flowspec: Flowspec
    label: int
    record: Route | None = None
    links: tuple[LspTunnelInterfaceId, ...] = ()
    carried: tuple[RsvpObject, ...] = ()

    @classmethod
    def of(cls, resv: Message, flow: FlowDescriptor, alone: bool) -> Grant | None:
        """None if it lacks a flowspec or a label. `alone` is whether it is the only sender."""
        if flow.flowspec is None or flow.label is None:
            return None
        links = [item for item in flow.objects if isinstance(item, LspTunnelInterfaceId)]
        if alone:
            links = resv.all(LspTunnelInterfaceId)
        elif not links:  # a router that does not know them keeps one of each (RFC 2205, 3.10)
            links = list(dict.fromkeys(resv.all(LspTunnelInterfaceId)))
        return cls(
            resv.required(Style),
            flow.flowspec,
            flow.label.label,
            None if flow.record_route is None else flow.record_route.subobjects,
            tuple(links),
            _carried(resv),
        )


def extended(record: Route | None, *ours: Subobject) -> RecordRoute | None:
    if record is None or len(record) >= MAX_RECORDED:
        return None
    return RecordRoute(ours + record)


def _carried(message: Message) -> tuple[RsvpObject, ...]:
    return tuple(
        [
            item
            for item in message.objects
            if type(item) in (LspAttributes, LspRequiredAttributes)
            or (type(item) is UnknownObject and (item.forwarded or item.number == POLICY_DATA))
        ]
    )
