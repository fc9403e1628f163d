"""`[rsvp]`, and `[link_policy]`: which LSPs may become links that end at this router."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hlsp.config.keys import IntegrityConfig
from hlsp.config.lsp import LinkNumber
from hlsp.config.te import Word
from hlsp.config.values import IpPrefix, Keyword, Section

Limit = Annotated[int, Field(ge=1, strict=True)]
Interval = Annotated[float, Field(ge=0.1, le=86400)]


class EgressLabel(Keyword):
    IMPLICIT_NULL = "implicit-null"
    EXPLICIT_NULL = "explicit-null"
    REAL = "real"


class RsvpConfig(Section):
    egress_label: EgressLabel = EgressLabel.IMPLICIT_NULL
    routed_control: bool = False  # signal across a link by IP where a control-plane LSP is missing
    ipv6_explicit_null: bool = False  # put label 2 beneath an LSP's IPv6 packets

    refresh_interval: Interval = 30
    refresh_reduction: bool = True
    hello: bool = True
    hello_interval: Interval = 2
    graceful_restart: bool = True
    restart_time: Interval = 120
    recovery_time: Interval = 60
    reoptimize: bool = True  # move a computed LSP when a shorter path appears
    integrity: IntegrityConfig = Field(default_factory=IntegrityConfig)

    max_neighbors: Limit = 4096
    max_lsps_per_neighbor: Limit = 200_000
    max_message_rate: Limit = 50_000  # a second, from one neighbour


class Use(Keyword):
    TE_LINK = "te-link"
    ADVERTISE = "advertise"
    ADJACENCY = "adjacency"
    BUNDLE = "bundle"
    STITCHING = "stitching"


class Feature(Keyword):
    """What an egress can be told not to support: any use, or nesting itself."""

    TE_LINK = "te-link"
    ADVERTISE = "advertise"
    ADJACENCY = "adjacency"
    BUNDLE = "bundle"
    STITCHING = "stitching"
    HIERARCHY = "hierarchy"


class Family(Keyword):
    UNNUMBERED = "unnumbered"
    IPV4 = "ipv4"
    IPV6 = "ipv6"


class LinkRule(Section):
    accept_from: tuple[IpPrefix, ...] = ()
    allow: tuple[Use, ...] = (Use.TE_LINK,)
    families: tuple[Family, ...] = tuple(Family)
    igp: tuple[Word, ...] = ()  # instances to advertise in, besides the default one


class LinkPolicy(LinkRule):
    """A link is accepted if the table's own rule, or one of `rule`, allows all that it asks."""

    rule: tuple[LinkRule, ...] = ()
    unsupported: tuple[Feature, ...] = ()
    id_pool: tuple[LinkNumber, LinkNumber] = (1_000_000, 1_999_999)
    ipv4_pool: IpPrefix | None = None
    ipv6_pool: IpPrefix | None = None

    @model_validator(mode="after")
    def _pools_are_sound(self) -> Self:
        if self.id_pool[0] > self.id_pool[1]:
            raise ValueError("`id_pool` is [first, last], and its first ID is after its last")
        for version, pool in ((4, self.ipv4_pool), (6, self.ipv6_pool)):
            if pool is not None and pool.version != version:
                raise ValueError(f"`ipv{version}_pool` is {pool}, which is not IPv{version}")
        return self
