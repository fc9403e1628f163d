"""What a link inherits from the path of its LSP (RFC 4206, 3.1)."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from zlib import crc32

from msgspec import Struct
from msgspec.structs import replace

from hlsp.mpls.stack import ENTRY_SIZE
from hlsp.net import Address
from hlsp.rsvp.request import Route
from hlsp.rsvp.wire import Ipv4Hop, Ipv6Hop, UnknownSubobject, UnnumberedHop
from hlsp.rsvp.wire.routes import NODE_ID
from hlsp.te.database import UNUSABLE, LinkKey, Ted, TeLink

UNKNOWN_METRIC = 10  # of a recorded link that the TE database lacks
MIN_MTU = 68

_RISKS_SUBOBJECT = 34  # RFC 8001, 4.2
_RISKS_IN_SUBOBJECT = 62


class Traits(Struct, frozen=True, gc=False):
    mtu: int  # for an LSP that crosses it, that LSP's label included
    metric: int
    colors: int = 0
    depth: int = 0  # the most labels that it puts above that LSP's
    risks: frozenset[int] = frozenset()

    def as_link(self, *, stitching: bool, own_risks: frozenset[int]) -> Traits:
        """Its metric is one less than its path's, so that it is preferred to the links beneath."""
        labels = 0 if stitching else 1
        return Traits(
            self.mtu - ENTRY_SIZE * labels,
            min(max(self.metric - 1, 1), UNUSABLE - 1),
            self.colors,
            self.depth + labels,
            self.risks | own_risks,
        )


def own_risk(key: LinkKey) -> int:
    """An SRLG that stands for an LSP link itself. Whatever inherits it is nested in that link."""
    return crc32(str(key).encode())


def recorded_risks(risks: frozenset[int]) -> Route:
    ordered = sorted(risks)
    groups = [
        ordered[start : start + _RISKS_IN_SUBOBJECT]
        for start in range(0, len(ordered), _RISKS_IN_SUBOBJECT)
    ]
    return tuple(
        UnknownSubobject(_RISKS_SUBOBJECT, struct.pack(f"!2x{len(some)}I", *some))
        for some in groups
    )


def path_traits(ted: Ted, first: Traits, record: Route, *, first_is_recorded: bool) -> Traits:
    """Of a whole path, from those of the link at this end and the route recorded beyond it."""
    metric, colors, depth, risks = first.metric, first.colors, first.depth, set(first.risks)
    for position, (link, unnumbered, address) in enumerate(_recorded_links(ted, record)):
        if address is not None:
            risks |= ted.risks_at(address)
        if first_is_recorded and not position:
            continue
        if link is None:
            metric, depth = metric + UNKNOWN_METRIC, max(depth, unnumbered)
        else:
            metric += UNKNOWN_METRIC if link.metric == UNUSABLE else link.metric
            colors, depth = colors & link.colors, max(depth, link.depth)
            risks |= link.risks
    for item in record:
        if isinstance(item, UnknownSubobject) and item.type == _RISKS_SUBOBJECT:
            risks.update(risk for (risk,) in struct.iter_unpack("!I", item.body[2:]))
    return replace(first, metric=metric, colors=colors, depth=depth, risks=frozenset(risks))


def _recorded_links(
    ted: Ted, record: Route
) -> Iterator[tuple[TeLink | None, bool, Address | None]]:
    for item in record:
        if isinstance(item, UnnumberedHop):
            yield ted.links.get(LinkKey(item.router_id, item.interface_id)), True, None
        elif isinstance(item, Ipv4Hop | Ipv6Hop) and not item.flags & NODE_ID:
            yield _link_at(ted, item.address), False, item.address


def _link_at(ted: Ted, address: Address) -> TeLink | None:
    """An LSP link is recorded by its near end, and a physical one by its far end."""
    router = ted.router_at(address)
    link = None if router is None else ted.links.get(LinkKey(router, address))
    if link is None or link.depth:
        return link
    return ted.links.get(LinkKey(link.remote_router, link.remote_id), link)
