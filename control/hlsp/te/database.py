"""The TE database of each IGP instance: what a router knows of the links that LSPs may cross.

A link is one direction between two routers, and looks the same whether it is a wire, an LSP or
a bundle. Whoever puts a link in also takes it out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from ipaddress import IPv4Address
from zlib import crc32

from msgspec import Struct
from msgspec.structs import replace

from hlsp.net import Address

PRIORITIES = 8
UNLIMITED = 1 << 62  # bits a second, on a link with no admission control
UNUSABLE = 0xFFFFFFFF  # the metric of a link that is listed, but that no path may cross
SAME_INSTANCE = 0xFFFFFFFF  # RFC 6107, 3.2

Identifier = Address | int  # of one end of a link; an int is unnumbered (RFC 3477)
ByPriority = tuple[int, ...]  # bits a second at each setup priority, 0 first


def at_every_priority(bandwidth: int) -> ByPriority:
    return (bandwidth,) * PRIORITIES


def risk_of(address: Address) -> int:
    """The SRLG of the physical link that has `address` at one end.

    A link is in the groups of both its ends, so whichever end a route records is enough to
    avoid it, and nobody has to assign numbers.
    """
    return int(address) if address.version == 4 else crc32(address.packed)


def physical_risks(*ends: Identifier) -> frozenset[int]:
    return frozenset(risk_of(end) for end in ends if not isinstance(end, int))


class LinkKey(Struct, frozen=True, cache_hash=True):
    router: IPv4Address
    local_id: Identifier

    def __str__(self) -> str:
        local_id = self.local_id
        return f"{self.router}%{local_id}" if isinstance(local_id, int) else str(local_id)


class TeLink(Struct, frozen=True):
    router: IPv4Address
    remote_router: IPv4Address
    local_id: Identifier
    remote_id: Identifier = 0  # 0 is unknown (RFC 4203, 1.1)
    metric: int = 1
    bandwidth: int = UNLIMITED  # the most that may be reserved
    unreserved: ByPriority = at_every_priority(UNLIMITED)
    largest_lsp: ByPriority | None = None  # of a bundle (RFC 4201, 3.10)
    colors: int = 0  # a mask of administrative groups
    owner: str | None = None  # the VPN or community whose LSPs alone may cross it
    depth: int = 0  # the most labels that it puts on an LSP which crosses it
    risks: frozenset[int] = frozenset()  # SRLGs, with those of every physical link beneath
    mtu: int = 0  # 0 is unknown

    @property
    def key(self) -> LinkKey:
        return LinkKey(self.router, self.local_id)

    def room(self, priority: int) -> int:
        """The bandwidth of the largest LSP that fits."""
        return (self.largest_lsp or self.unreserved)[priority]


class Source(StrEnum):
    """Where a link was learnt. Of two sources for one link, the earlier here is believed."""

    LOCAL = "local"
    OSPF = "ospf"
    FILE = "file"


class Ted:
    """One IGP instance's links. `version` counts every change.

    `shape` counts those that may open a shorter path: to the graph, or more room on another
    router's link. Our own reservations change too often for that.
    """

    def __init__(
        self, router_id: IPv4Address, instance: int = 0, changed: Callable[[], None] = lambda: None
    ) -> None:
        self.router_id = router_id
        self.instance = instance
        self.version = 0
        self.shape = 0
        self._changed = changed
        self._sources: dict[Source, dict[LinkKey, TeLink]] = {source: {} for source in Source}
        self._links: dict[LinkKey, TeLink] = {}
        self._announced: dict[LinkKey, TeLink] = {}
        self._interfaces: dict[Identifier, ByPriority | None] = {}
        self._ends: dict[Address, tuple[IPv4Address, LinkKey]] | None = None

    @property
    def links(self) -> Mapping[LinkKey, TeLink]:
        return self._links

    @property
    def announced(self) -> Mapping[LinkKey, TeLink]:
        """This router's links that the IGP is to flood."""
        return self._announced

    def source_of(self, key: LinkKey) -> Source:
        return next(source for source, links in self._sources.items() if key in links)

    def put(self, link: TeLink, *, announce: bool = False) -> None:
        """Add or update one of this router's own links. Unless announced, it is private."""
        key = link.key
        was_announced = key in self._announced
        self._sources[Source.LOCAL][key] = link
        if announce:
            self._announced[key] = link
        else:
            self._announced.pop(key, None)
        self._settle([key], changed=announce != was_announced)

    def remove(self, key: LinkKey) -> None:
        self._sources[Source.LOCAL].pop(key, None)
        self._settle([key], changed=self._announced.pop(key, None) is not None)

    def learn(self, source: Source, links: Iterable[TeLink]) -> None:
        """Replace all that `source` has said."""
        old, new = self._sources[source], {link.key: link for link in links}
        self._sources[source] = new
        self._settle([*old, *new])

    def set_interface(self, address: Address, unreserved: ByPriority | None) -> None:
        """Correct what the file or OSPF says of our physical link at `address`. None is down."""
        self._interfaces[address] = unreserved
        self._settle([LinkKey(self.router_id, address)])

    def router_at(self, address: Address) -> IPv4Address | None:
        """The router that has `address` as its ID, or on a link."""
        end = self._end(address)
        return None if end is None else end[0]

    def risks_at(self, address: Address) -> frozenset[int]:
        """The SRLGs of the link that a recorded or explicit route names by `address`."""
        if (end := self._end(address)) is None:
            return physical_risks(address)
        router, key = end
        return frozenset() if address == router else self._links[key].risks

    def _end(self, address: Address) -> tuple[IPv4Address, LinkKey] | None:
        if self._ends is None:
            self._ends = {
                end: (router, key)
                for key, link in self._links.items()
                for end, router in (
                    (link.router, link.router),
                    (link.local_id, link.router),
                    (link.remote_router, link.remote_router),
                    (link.remote_id, link.remote_router),
                )
                if not isinstance(end, int)
            }
        return self._ends.get(address)

    def _settle(self, keys: Iterable[LinkKey], changed: bool = False) -> None:
        for key in keys:
            old, new = self._links.get(key), self._believed(key)
            if new == old:
                continue
            changed = True
            if new is None:
                del self._links[key]
            else:
                self._links[key] = new
            if _edge(old) != _edge(new) or (key.router != self.router_id and _roomier(old, new)):
                self.shape += 1
                self._ends = None
        if changed:
            self.version += 1
            self._changed()

    def _believed(self, key: LinkKey) -> TeLink | None:
        link = next((links[key] for links in self._sources.values() if key in links), None)
        if link is None or key.router != self.router_id or key in self._sources[Source.LOCAL]:
            return link
        if link.depth:  # an LSP of ours that signalling has not put in is not up
            return None
        unreserved = self._interfaces.get(key.local_id, link.unreserved)
        if unreserved is None:
            return replace(link, metric=UNUSABLE)
        return replace(link, unreserved=unreserved)


def _edge(link: TeLink | None) -> tuple[IPv4Address, Identifier, int] | None:
    return None if link is None else (link.remote_router, link.remote_id, link.metric)


def _roomier(old: TeLink | None, new: TeLink | None) -> bool:
    if old is None or new is None:
        return False
    return any(new.room(priority) > old.room(priority) for priority in range(PRIORITIES))


class Instances:
    """A router's TE databases. The first is the default: that of the links which LSPs cross."""

    def __init__(self, router_id: IPv4Address, ids: Sequence[int] = (0,)) -> None:
        self._router_id = router_id
        self._subscribers: list[Callable[[], None]] = []
        self._teds: dict[int, Ted] = {}
        self.configure(ids)

    def __iter__(self) -> Iterator[Ted]:
        return iter(self._teds.values())

    @property
    def default(self) -> Ted:
        return next(iter(self))

    def get(self, instance: int | None) -> Ted | None:
        if instance is None or instance == SAME_INSTANCE:
            return self.default
        return self._teds.get(instance)

    def configure(self, ids: Sequence[int]) -> None:
        """Instances that stay keep their databases."""
        if list(ids) != list(self._teds):
            self._teds = {
                id_: self._teds.get(id_) or Ted(self._router_id, id_, self._notify) for id_ in ids
            }
            self._notify()

    def subscribe(self, changed: Callable[[], None]) -> None:
        """`changed` runs inside the write that caused it, so it should only take a note."""
        self._subscribers.append(changed)

    def _notify(self) -> None:
        for changed in self._subscribers:
            changed()
