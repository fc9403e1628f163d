"""`[[igp]]`, and the file that holds a static TE database."""

from collections import Counter
from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from hlsp.config.loader import load
from hlsp.config.values import (
    Bandwidth,
    Colors,
    FilePath,
    Ipv4,
    Seconds,
    Section,
    parse_address,
)
from hlsp.mpls.stack import MAX_DEPTH
from hlsp.te.database import (
    SAME_INSTANCE,
    UNLIMITED,
    Identifier,
    TeLink,
    at_every_priority,
    physical_risks,
)


def _parse_identifier(value: object) -> Identifier:
    if type(value) is not int:
        return parse_address(value)
    if not 0 <= value <= 0xFFFFFFFF:
        raise ValueError(f"{value} is not a link ID, which has 32 bits")
    return value


LinkEnd = Annotated[
    Identifier,
    PlainValidator(_parse_identifier),
    PlainSerializer(lambda end: end if isinstance(end, int) else str(end)),
]
Word = Annotated[int, Field(ge=0, le=0xFFFFFFFF, strict=True)]


class TedLink(Section):
    router: Ipv4
    remote_router: Ipv4
    local: LinkEnd
    remote: LinkEnd = 0
    two_way: bool = True
    metric: Word = 1
    bandwidth: Bandwidth | None = None
    colors: Colors = 0
    owner: str | None = None
    depth: Annotated[int, Field(ge=0, le=MAX_DEPTH)] = 0
    risks: tuple[Word, ...] = ()

    @model_validator(mode="after")
    def _has_both_ends(self) -> Self:
        if self.router == self.remote_router:
            raise ValueError(f"both ends are at {self.router}")
        if self.two_way and self.remote == 0:
            raise ValueError("a two-way link needs `remote`; give it, or say two_way = false")
        return self

    def directions(self) -> list[TeLink]:
        bandwidth = UNLIMITED if self.bandwidth is None else self.bandwidth
        own_risks = frozenset() if self.depth else physical_risks(self.local, self.remote)
        ends = [(self.router, self.remote_router, self.local, self.remote)]
        if self.two_way:
            ends.append((self.remote_router, self.router, self.remote, self.local))
        return [
            TeLink(
                *direction,
                metric=self.metric,
                bandwidth=bandwidth,
                unreserved=at_every_priority(bandwidth),
                colors=self.colors,
                owner=self.owner,
                depth=self.depth,
                risks=own_risks | frozenset(self.risks),
            )
            for direction in ends
        ]


class TedFile(Section):
    version: Literal[1]
    link: tuple[TedLink, ...] = ()

    @model_validator(mode="after")
    def _links_are_distinct(self) -> Self:
        for key, count in Counter(link.key for link in self.links()).items():
            if count > 1:
                raise ValueError(f"the link {key} is listed {count} times")
        return self

    def links(self) -> list[TeLink]:
        return [direction for link in self.link for direction in link.directions()]


class Ospf(Section):
    """Where an FRR ospfd serves its API."""

    address: Ipv4 = IPv4Address("127.0.0.1")
    port: Annotated[int, Field(ge=1, le=65535)] = 2607
    area: Ipv4 = IPv4Address(0)
    opaque_type: Annotated[int, Field(ge=128, le=255)] = 200  # the private range (RFC 5250, 9)
    update_interval: Seconds = 5.0  # MinLSInterval (RFC 3630, 3)


class Igp(Section):
    """An IGP instance (RFC 6107, 3.2). With neither source it holds only the router's own links."""

    id: Annotated[int, Field(ge=0, lt=SAME_INSTANCE, strict=True)] = 0
    database: FilePath | None = None
    ospf: Ospf | None = None

    def read_links(self) -> list[TeLink]:
        return [] if self.database is None else load(self.database, TedFile).links()

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.database is not None and self.ospf is not None:
            raise ValueError("an instance is either a `database` file or `ospf`, not both")
        return self


def check_instances(igps: Sequence[Igp]) -> None:
    for id_, count in Counter(igp.id for igp in igps).items():
        if count > 1:
            raise ValueError(f"igp {id_}: is listed {count} times")
    claims = Counter((o.address, o.port, o.opaque_type) for igp in igps if (o := igp.ospf))
    for (address, _, opaque_type), count in claims.items():
        if count > 1:
            raise ValueError(
                f"igp: {count} instances use opaque type {opaque_type} on the ospfd at {address}; "
                "give each its own `opaque_type`"
            )
