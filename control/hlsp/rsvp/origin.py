"""The upstream side of an LSP that starts here: one instance of what was configured."""

from __future__ import annotations

from functools import lru_cache
from ipaddress import IPv4Address
from typing import TYPE_CHECKING

from msgspec import Struct
from msgspec.structs import replace

from hlsp.clock import Timer
from hlsp.config.lsp import Hop, LspConfig, Plane, Style
from hlsp.mpls.entries import Nhlfe
from hlsp.mpls.stack import ENTRY_SIZE
from hlsp.rsvp import policy
from hlsp.rsvp.channels import DELIVERY, Exit
from hlsp.rsvp.failure import Failure, RefusalError
from hlsp.rsvp.identity import LspKey, Title
from hlsp.rsvp.lsp import Lsp
from hlsp.rsvp.planning import NO_WISHES, Wishes, hop_of
from hlsp.rsvp.request import RISK_COLLECTION_BIT, Grant, Request, Route
from hlsp.rsvp.traits import MIN_MTU, Traits, own_risk, path_traits
from hlsp.rsvp.wire import (
    STITCHING_BIT,
    Adspec,
    Affinities,
    AttributesSubobject,
    GeneralizedLabelRequest,
    Ipv6Hop,
    LabelRequest,
    LspAttributes,
    Problem,
    SenderTspec,
    SessionAttribute,
    SessionFlags,
    Subobject,
    TokenBucket,
)
from hlsp.te.compute import Constraints
from hlsp.te.database import LinkKey

if TYPE_CHECKING:
    from hlsp.rsvp.head import Head

LARGEST_PACKET = 65535  # so that the path alone decides the MTU
FIRST_REST, LONGEST_REST = 2.0, 120.0  # after a Resv that it had to refuse


_NO_HOPS = Adspec()


class Intent(Struct, frozen=True):
    """What is signalled or computed from a configuration. A change needs a new instance."""

    request: Request
    wishes: Wishes

    @classmethod
    def of(cls, config: LspConfig, router_id: IPv4Address, *, protected: bool) -> Intent:
        links = config.link
        title = Title(config.name, config.owner, links[0].plane if links else Plane.BOTH)
        flags = SessionFlags.LABEL_RECORDING
        if config.style is Style.SE:
            flags |= SessionFlags.SE_STYLE
        masks = config.exclude_any, config.include_any, config.include_all
        attribute = SessionAttribute(
            str(title).encode()[:255],
            config.setup_priority,
            config.holding,
            flags,
            Affinities(*masks) if any(masks) else None,
        )
        bits = [STITCHING_BIT] if links and links[0].stitching else []
        bits += [RISK_COLLECTION_BIT] if links or protected else []
        request = Request(
            title,
            GeneralizedLabelRequest() if config.two_way else LabelRequest(),
            _tspec(config.bandwidth),
            attribute,
            None if config.hop_by_hop else _route(config.path),
            (),
            _NO_HOPS,
            tuple(policy.forward_object(router_id, link) for link in links),
            0 if config.two_way else None,  # each hop chooses its own
            (LspAttributes.of(*bits),) if bits else (),
        )
        own = {own_risk(LinkKey(router_id, link.identifier)) for link in links}
        wishes = Wishes(_constraints(config), config.igp, frozenset(own))
        return cls(request, NO_WISHES if wishes == NO_WISHES else wishes)


def _constraints(config: LspConfig) -> Constraints:
    places, links = set(), set()
    for hop in config.avoid:
        if hop.link is not None and isinstance(hop.address, IPv4Address):
            links.add(LinkKey(hop.address, hop.link))
        else:
            places.add(hop.address)
    return Constraints(
        avoid=frozenset(places), avoid_links=frozenset(links), max_depth=config.max_depth
    )


@lru_cache(maxsize=256)
def _tspec(bandwidth: int) -> SenderTspec:
    return SenderTspec(TokenBucket.of(bandwidth, LARGEST_PACKET))


@lru_cache(maxsize=256)
def _route(path: tuple[Hop, ...]) -> Route:
    return tuple(replace(_subobject(hop), loose=hop.loose) for hop in path)


def _subobject(hop: Hop) -> Subobject:
    if isinstance(hop.address, IPv4Address):
        return hop_of(hop.address, hop.link or hop.address)
    return Ipv6Hop(hop.address)


class Origin:
    __slots__ = (
        "_head",
        "_rest",
        "_rests",
        "_spurned",
        "config",
        "held",
        "intent",
        "lsp",
        "nhlfe",
        "path",
    )
    link = None
    traits = None

    def __init__(self, head: Head, key: LspKey, config: LspConfig, intent: Intent) -> None:
        self.config = config
        self.intent = intent
        self.nhlfe: Nhlfe | None = None  # these three are set while it is up
        self.held: Grant | None = None
        self.path: Traits | None = None
        self._head = head
        self._spurned: RefusalError | None = None
        self._rest: Timer | None = None
        self._rests = 0
        self.lsp = Lsp(head.lsr, key, intent.request, self)

    @property
    def wishes(self) -> Wishes:
        wishes, risks = self.intent.wishes, self._head.risks_to_avoid
        if not risks:
            return wishes
        return replace(wishes, constraints=replace(wishes.constraints, avoid_risks=risks))

    def hold_at(self, priority: int) -> None:
        """A link holds as firmly as the best of the LSPs inside it (RFC 4206, 6.3)."""
        request = self.intent.request
        assert request.attribute is not None
        if priority < request.holding_priority:
            attribute = replace(request.attribute, holding_priority=priority)
            request = replace(request, attribute=attribute)
        if request != self.lsp.wanted:
            self.lsp.wanted = request
            self.lsp.touch()

    def locate(self) -> bool:
        return True

    def admit(self, request: Request) -> None:
        if self.config.to in self.lsp.lsr.node.addresses:
            raise RefusalError(
                Problem.ROUTING_LOOP, f"`to` is {self.config.to}, this router itself"
            )
        if (spurned := self._spurned) is not None:
            raise RefusalError(spurned.problem, spurned.detail)

    def exit(self, request: Request) -> Exit:
        return DELIVERY if self._head.carrier is None else self._head.carrier.exit()

    def vet(self, grant: Grant) -> None:
        """An LSP that is not yet up is torn down, and tried again after a rest (RFC 6107, 3.6)."""
        try:
            self._judge(grant)
        except RefusalError as refusal:
            if not self.lsp.up:
                self._spurned = refusal
                self._rest = self._rest or Timer(self.lsp.lsr.node.clock, self._rested)
                self._rest.start(min(FIRST_REST * 2 ** min(self._rests, 16), LONGEST_REST))
                self._rests += 1
            raise

    def grant(self, request: Request, grant: Grant, onward: Exit) -> None:
        path = self._path(grant)
        nhlfe = replace(onward.nhlfes[0], mtu=path.mtu - ENTRY_SIZE)
        self._rests = 0
        if (nhlfe, grant, path) != (self.nhlfe, self.held, self.path):
            self.nhlfe, self.held, self.path = nhlfe, grant, path
            self._head.touch()

    def revoke(self) -> None:
        if self.nhlfe is not None:
            self.nhlfe = self.held = self.path = None
            self._head.touch()

    def report(self, failure: Failure | None) -> None:
        if failure != self.lsp.failure:
            self._head.touch()

    def close(self) -> None:
        self.nhlfe = self.held = self.path = None
        if self._rest is not None:
            self._rest.close()

    def _judge(self, grant: Grant) -> None:
        request = self.intent.request
        policy.judge_resv(request.links, grant.links)
        attributes = (item for item in grant.record or () if isinstance(item, AttributesSubobject))
        if request.wants_stitching and not any(STITCHING_BIT in each.bits for each in attributes):
            detail = "the egress does not say that the segment is ready for stitching"
            raise RefusalError(Problem.STITCHING_UNSUPPORTED, detail)
        if self.intent.wishes.own_risks and self.intent.wishes.own_risks & self._path(grant).risks:
            detail = (
                f'circular nesting: its path crosses a link that is inside "{self.config.name}"'
            )
            raise RefusalError(Problem.ROUTING_LOOP, detail)

    def _path(self, grant: Grant) -> Traits:
        downstream = self.lsp.downstream
        assert downstream is not None
        assert downstream.way is not None
        way, largest = downstream.way, grant.flowspec.bucket.max_packet_size
        first = way.traits
        if MIN_MTU + ENTRY_SIZE <= largest < first.mtu:
            first = replace(first, mtu=largest)
        if not (self.intent.request.wants_risks or self.config.standby_for):
            return first
        ted = self.lsp.lsr.node.teds.default
        physical = way.interface is not None
        return path_traits(ted, first, grant.record or (), first_is_recorded=physical)

    def _rested(self) -> None:
        self._spurned = None
        self.lsp.touch()
