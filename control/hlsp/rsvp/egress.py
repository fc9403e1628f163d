"""The downstream side of an LSP that ends here: it answers the Path with the first Resv."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hlsp.mpls.stack import IMPLICIT_NULL
from hlsp.rsvp.channels import DELIVERY, Exit
from hlsp.rsvp.failure import RefusalError
from hlsp.rsvp.request import Grant, Request, Route
from hlsp.rsvp.tails import End
from hlsp.rsvp.traits import MIN_MTU, Traits, path_traits
from hlsp.rsvp.wire import (
    STITCHING_BIT,
    Adspec,
    AttributesSubobject,
    Flowspec,
    Ipv4Hop,
    LabelRequest,
    Problem,
    SenderTspec,
)
from hlsp.rsvp.wire.routes import NODE_ID

if TYPE_CHECKING:
    from hlsp.rsvp.lsp import Lsp

PAYLOADS = (0x0800, 0x86DD, 0x8847)  # IPv4, IPv6 and MPLS


class Termination:
    __slots__ = ("_end", "grant", "lsp")
    way = None
    failure = None

    def __init__(self, lsp: Lsp) -> None:
        self.lsp = lsp
        self.grant: Grant | None = None
        self._end: End | None = None

    def accept(self, request: Request) -> None:
        wanted = request.label_request
        if isinstance(wanted, LabelRequest) and wanted.l3pid not in PAYLOADS:
            raise RefusalError(Problem.UNSUPPORTED_L3PID)
        if request.wants_stitching and not request.links:
            raise RefusalError(Problem.STITCHING_UNSUPPORTED)
        flowspec = _flowspec(request.tspec, request.adspec)
        if request.links:
            back = self.lsp.upstream.exit(request).nhlfes[0] if request.two_way else None
            traits = self._traits(request, flowspec.bucket.max_packet_size)
            self._end = self.lsp.lsr.tails.accept(self.lsp, self._end, request, traits, back)
        else:
            self._leave()
        answers = self._end.answers if self._end else ()
        # The label is for the upstream side to choose.
        self.grant = Grant(request.style, flowspec, IMPLICIT_NULL, self._record(), answers)

    def exit(self) -> Exit:
        return DELIVERY if self._end is None else self._end.carrier.exit()

    def close(self) -> None:
        self._leave()

    def _traits(self, request: Request, mtu: int) -> Traits:
        first = self.lsp.upstream.traits
        assert first is not None
        if mtu >= MIN_MTU:
            first = replace(first, mtu=min(first.mtu, mtu))
        ted = self.lsp.lsr.node.teds.default
        return path_traits(ted, first, request.record or (), first_is_recorded=True)

    def _record(self) -> Route:
        """A link's ingress learns our router ID from this, and that a segment is ready."""
        record: Route = ()
        router_id = self.lsp.lsr.node.router_id
        if self._end is not None and self.lsp.key.session.endpoint != router_id:
            record += (Ipv4Hop(router_id, flags=NODE_ID),)
        if self._end is not None and self._end.shape.stitching:
            record += (AttributesSubobject.of(STITCHING_BIT),)
        return record

    def _leave(self) -> None:
        if self._end is not None:
            self.lsp.lsr.tails.leave(self.lsp)
            self._end = None


@lru_cache(maxsize=256)
def _flowspec(tspec: SenderTspec, adspec: Adspec | None) -> Flowspec:
    """Its largest packet takes the path's MTU back to the ingress (RFC 2210, 2.3.2)."""
    bucket = tspec.bucket
    if adspec is None or adspec.mtu < MIN_MTU or MIN_MTU <= bucket.max_packet_size <= adspec.mtu:
        return Flowspec(bucket)
    return Flowspec(replace(bucket, max_packet_size=adspec.mtu))
