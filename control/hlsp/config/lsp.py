"""`[[lsp]]`: an LSP that starts at this router, and the links that it forms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from msgspec import Struct
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hlsp.config.te import LinkEnd, Word
from hlsp.config.values import (
    AS_TEXT,
    Bandwidth,
    Colors,
    InterfaceName,
    IpAddress,
    IpPrefix,
    Ipv4,
    Keyword,
    Section,
    parse_address,
    parse_ipv4,
)
from hlsp.mpls.stack import MAX_DEPTH
from hlsp.net import Address
from hlsp.te.database import SAME_INSTANCE, Identifier

PORT_PREFIX = "hl-"


class Hop(Struct, frozen=True):
    """An address or, with `link`, that router's link with that ID."""

    address: Address
    link: int | None = None
    loose: bool = False

    @classmethod
    def parse(cls, value: object) -> Hop:
        return value if isinstance(value, Hop) else cls._read(str(value))

    @classmethod
    @lru_cache(maxsize=4096)  # thousands of LSPs have the same few hops
    def _read(cls, value: str) -> Hop:
        match value.lower().split():
            case [place] | [place, "strict"]:
                loose = False
            case [place, "loose"]:
                loose = True
            case _:
                raise ValueError(
                    f'{value!r} is not a hop; write "ADDRESS", "ROUTER%ID" or "ADDRESS loose"'
                )
        router, percent, link = place.partition("%")
        if not percent:
            return cls(parse_address(place), None, loose)
        if not (link.isdecimal() and 0 < int(link) < 0xFFFFFFFF):
            raise ValueError(f"{value!r} does not end in a link ID, a number from 1 to 4294967294")
        return cls(parse_ipv4(router), int(link), loose)

    def __str__(self) -> str:
        link = "" if self.link is None else f"%{self.link}"
        return f"{self.address}{link}{' loose' if self.loose else ''}"


class Plane(Keyword):
    """What a link carries: other LSPs, their signalling, or both."""

    USER = "user"
    CONTROL = "control"
    BOTH = "both"


class Style(Keyword):
    SE = "se"
    FF = "ff"


HopText = Annotated[Hop, PlainValidator(Hop.parse), AS_TEXT]
LinkNumber = Annotated[int, Field(ge=1, lt=0xFFFFFFFF, strict=True)]
Priority = Annotated[int, Field(ge=0, le=7, strict=True)]


class LinkConfig(Section):
    id: LinkNumber | None = None
    address: IpAddress | None = None
    component: LinkEnd | None = None  # LSPs with one `id` or `address` form a bundle
    plane: Plane = Plane.BOTH
    te_link: bool = True
    adjacency: bool = False
    stitching: bool = False
    advertise: bool = False
    igp: Word | None = None
    metric: Word | None = None
    colors: Colors | None = None
    interface: InterfaceName | None = None
    c_type: Literal[1] | None = None  # for an egress that knows only RFC 3477
    drain: Annotated[float, Field(ge=0, le=3600)] = 0  # seconds it outlives its configuration

    @property
    def identifier(self) -> Identifier:
        identifier = self.id or self.address
        assert identifier is not None
        return identifier

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.id is None) == (self.address is None):
            raise ValueError("give the link either an `id` or an `address`")
        if self.component in (0, self.identifier):
            raise ValueError("`component` must differ from 0 and from the bundle's own identifier")
        if self.igp is not None and not self.advertise:
            raise ValueError("`igp` says where to advertise the link, so set `advertise = true`")
        if self.interface is not None and not self.adjacency:
            raise ValueError("only a link with `adjacency = true` has an `interface`")
        if self.stitching and self.plane is Plane.CONTROL:
            raise ValueError("a stitching segment cannot carry the control plane")
        plain = self.id and self.advertise and self.te_link and self.plane is not Plane.CONTROL
        if self.c_type == 1 and (
            not plain or self.adjacency or self.stitching or self.component or self.igp is not None
        ):
            raise ValueError(
                "C-Type 1 can only ask for an advertised TE link: give `id` and "
                "`advertise = true`, and no `igp`, `component`, `adjacency` or `stitching`"
            )
        return self


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class LspConfig(Section):
    name: Annotated[str, Field(pattern=r"^[^{}\x00-\x1f\x7f]+$", max_length=48)]
    to: Ipv4
    path: Annotated[tuple[HopText, ...], Field(max_length=64)] = ()
    hop_by_hop: bool = False
    prefixes: tuple[IpPrefix, ...] = ()
    link: Annotated[tuple[LinkConfig, ...], BeforeValidator(_listed)] = ()
    bidirectional: bool | None = None
    owner: Annotated[str, Field(pattern=r"^[\w.-]+$", max_length=32)] | None = None

    bandwidth: Bandwidth = 0
    setup_priority: Priority = 7
    hold_priority: Priority | None = None
    style: Style = Style.SE

    include_any: Colors = 0
    include_all: Colors = 0
    exclude_any: Colors = 0
    avoid: tuple[HopText, ...] = ()
    max_depth: Annotated[int, Field(ge=1, le=MAX_DEPTH, strict=True)] = MAX_DEPTH
    igp: Word | None = None

    weight: Annotated[int, Field(ge=1, le=255, strict=True)] = 1
    dscp: tuple[Annotated[int, Field(ge=0, le=63, strict=True)], ...] = ()
    standby_for: str | None = None

    @property
    def two_way(self) -> bool:
        return self.bidirectional or any(link.adjacency for link in self.link)

    @property
    def holding(self) -> int:
        return self.setup_priority if self.hold_priority is None else self.hold_priority

    def port(self, link: LinkConfig) -> str | None:
        """The Linux interface of a routing adjacency."""
        return (link.interface or PORT_PREFIX + self.name) if link.adjacency else None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.path and self.hop_by_hop:
            raise ValueError("an LSP that goes `hop_by_hop` has no `path`")
        if self.holding > self.setup_priority:
            raise ValueError(
                "`hold_priority` must not be a larger number than `setup_priority`, "
                "or two such LSPs would preempt each other for ever"
            )
        if self.link:
            self._check_links()
        return self

    def _check_links(self) -> None:
        instances = {SAME_INSTANCE if link.igp is None else link.igp for link in self.link}
        if len(instances) < len(self.link):
            raise ValueError("each link of one LSP needs an `igp` of its own (RFC 6107, 3.4)")
        if len({(link.plane, link.stitching) for link in self.link}) > 1:
            raise ValueError("the links of one LSP must agree on `plane` and `stitching`")
        if self.link[0].stitching and self.prefixes:
            raise ValueError("a stitching segment carries one LSP, and no `prefixes`")
        ports = [port for link in self.link if (port := self.port(link))]
        if len(ports) > 1:
            raise ValueError("an LSP forms one routing adjacency at most")
        if ports and self.bidirectional is False:
            raise ValueError("a routing adjacency needs a bidirectional LSP")
        if ports and not is_interface_name(ports[0]):
            raise ValueError(f"{ports[0]!r} cannot name an interface; set `interface` in the link")


def is_interface_name(name: str) -> bool:
    return len(name) <= 15 and name.isascii() and all(c.isalnum() or c in "-_." for c in name)


def check_lsps(lsps: Sequence[LspConfig], router_id: IPv4Address) -> None:
    """Raise ValueError if one router's LSPs do not fit together."""
    by_name = {lsp.name: lsp for lsp in lsps}
    for name, count in Counter(lsp.name for lsp in lsps).items():
        if count > 1:
            raise ValueError(f'lsp "{name}": is listed {count} times')
    if len(lsps) > 0xFFFF:
        raise ValueError(f"{len(lsps)} LSPs start here, but tunnel IDs allow 65535")
    forming: dict[Identifier, list[LspConfig]] = {}
    for lsp in lsps:
        for link in lsp.link:
            forming.setdefault(link.identifier, []).append(lsp)
    nesting = _Nesting(forming, router_id)
    sharing = _Sharing()
    for lsp in lsps:
        try:
            if lsp.to == router_id:
                raise ValueError("`to` is this router itself")
            _check_standby(lsp, by_name)
            sharing.add(lsp)
            nesting.check(lsp)
        except ValueError as error:
            raise ValueError(f'lsp "{lsp.name}": {error}') from None


def _check_standby(lsp: LspConfig, by_name: Mapping[str, LspConfig]) -> None:
    if lsp.standby_for is None:
        return
    primary = by_name.get(lsp.standby_for)
    if primary is None:
        raise ValueError(f'`standby_for` names "{lsp.standby_for}", but there is no such LSP')
    if primary.standby_for is not None:
        raise ValueError(f'`standby_for` names "{primary.name}", which is a standby itself')
    if lsp.prefixes or lsp.dscp or lsp.weight != 1:
        raise ValueError("a standby takes `prefixes`, `dscp` and `weight` from its primary")


class _Sharing:
    """Only the components of a bundle share a link's identifier and interface (RFC 4201, 2.1)."""

    def __init__(self) -> None:
        self._first: dict[Identifier | str, tuple[LspConfig, LinkConfig]] = {}

    def add(self, lsp: LspConfig) -> None:
        for link in lsp.link:
            names = [link.identifier, link.component, lsp.port(link)]
            for name in filter(None, names):
                other, theirs = self._first.setdefault(name, (lsp, link))
                if theirs is link:
                    continue
                bundled = link.component and theirs.component and name != link.component
                if not bundled or theirs.identifier != link.identifier:
                    raise ValueError(f'{name} already belongs to the link of "{other.name}"')
                if _bundle_terms(lsp, link) != _bundle_terms(other, theirs):
                    raise ValueError(
                        f'it is bundled with "{other.name}", so `to`, `owner`, `bidirectional` '
                        "and every key of `link` but `component` must be the same"
                    )


def _bundle_terms(lsp: LspConfig, link: LinkConfig) -> object:
    return lsp.to, lsp.owner, lsp.two_way, link.model_dump(exclude={"component"})


class _Nesting:
    """Follows the hops that name this router's own links."""

    def __init__(self, forming: Mapping[Identifier, list[LspConfig]], router_id: IPv4Address):
        self._forming = forming
        self._router_id = router_id
        self._depths: dict[str, int] = {}

    def check(self, lsp: LspConfig) -> None:
        if (depth := self._depth(lsp, ())) > lsp.max_depth:
            raise ValueError(f"its stack is {depth} labels deep, beyond the limit {lsp.max_depth}")

    def _depth(self, lsp: LspConfig, above: tuple[str, ...]) -> int:
        if lsp.name in above:
            circle = (*above[above.index(lsp.name) :], lsp.name)
            raise ValueError(f"circular nesting: {' in '.join(circle)}")
        if len(above) > 4 * MAX_DEPTH:
            return len(above)
        if lsp.name not in self._depths:
            self._depths[lsp.name] = max(
                (
                    self._depth(lower, (*above, lsp.name)) + (not lower.link[0].stitching)
                    for lower in self._beneath(lsp)
                ),
                default=1,
            )
        return self._depths[lsp.name]

    def _beneath(self, lsp: LspConfig) -> Iterator[LspConfig]:
        for hop in lsp.path:
            if hop.link is None:
                yield from self._forming.get(hop.address, ())
            elif hop.address == self._router_id:
                yield from self._forming.get(hop.link, ())
