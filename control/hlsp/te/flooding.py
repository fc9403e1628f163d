"""What hlsp makes of an OSPF area's TE LSAs, and which LSAs of its own it wants flooded.

ospfd does the flooding. Physical links come from its standard TE LSAs; LSP links travel in the
same format under a private opaque type, since ospfd lets nobody else originate the standard one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from ipaddress import IPv4Address

from msgspec import Struct
from msgspec.structs import replace

from hlsp.te.database import LinkKey, TeLink, physical_risks
from hlsp.te.lsa import (
    MAX_AGE,
    TE_OPAQUE_TYPE,
    Lsa,
    LsaId,
    TeContent,
    decode_content,
    encode_link,
    encode_router,
)

INSTANCES = 1 << 24  # RFC 3630, 2.2
ECHO_TIME = 10.0  # for ospfd to report an LSA of ours back


class Lsdb:
    """The TE LSAs of one area, as ospfd has reported them."""

    def __init__(self, private_type: int) -> None:
        self._private_type = private_type
        self._lsas: dict[LsaId, TeContent] = {}
        self._reachable: set[IPv4Address] = set()
        self._own_id: IPv4Address | None = None

    def update(self, lsa: Lsa, *, own: bool = False) -> None:
        """An LSA that cannot be read raises LsaError, and its older instance is gone."""
        if own:
            self._own_id = lsa.id.router
        self.delete(lsa.id)
        if lsa.id.opaque_type in (TE_OPAQUE_TYPE, self._private_type) and lsa.age < MAX_AGE:
            self._lsas[lsa.id] = decode_content(lsa)

    def delete(self, id_: LsaId) -> None:
        self._lsas.pop(id_, None)

    def reach(self, found: Iterable[IPv4Address], lost: Iterable[IPv4Address]) -> None:
        """The LSAs of a router that has died stay for an hour, and are not to be believed."""
        self._reachable = self._reachable.difference(lost).union(found)

    def own_instances(self) -> set[int]:
        ours = self._own_id, self._private_type
        return {id_.instance for id_ in self._lsas if (id_.router, id_.opaque_type) == ours}

    def links(self) -> list[TeLink]:
        alive = self._reachable | {self._own_id}
        lsas = sorted(item for item in self._lsas.items() if item[0].router in alive)
        # A router's private LSAs sort last, so the ID that hlsp signals with is the one kept.
        addresses = {id_.router: lsa.router_address for id_, lsa in lsas if lsa.router_address}
        segments: dict[object, list[TeLink]] = defaultdict(list)
        links = []
        for id_, lsa in lsas:
            if (link := lsa.link) is None:
                continue
            if id_.opaque_type == self._private_type:
                links.append(replace(link, router=addresses.get(link.router, link.router)))
            elif lsa.multi_access:
                segments[link.remote_router].append(link)  # named by its designated router
            else:
                segments[frozenset((link.router, link.remote_router))].append(link)
        for name, ends in segments.items():
            for link in _join(ends) if isinstance(name, IPv4Address) else _complete(ends):
                if link.remote_router in alive:
                    links.append(_physical(link, addresses))
        return links


def _join(ends: Sequence[TeLink]) -> list[TeLink]:
    """A multi-access network of two routers is a link. A larger one is not (RFC 3630, 1.2)."""
    if len(ends) != 2:
        return []
    return [
        replace(near, remote_router=far.router, remote_id=far.local_id)
        for near, far in (ends, ends[::-1])
    ]


def _complete(between_two: Sequence[TeLink]) -> Iterable[TeLink]:
    """Where an LSA leaves out the far address, take the nearest that the far router has."""
    for link in between_two:
        far = [other.local_id for other in between_two if other.router == link.remote_router]
        if link.remote_id == 0 and far and not isinstance(link.local_id, int):
            near = int(link.local_id)
            link = replace(link, remote_id=min(far, key=lambda end: int(end) ^ near))
        yield link


def _physical(link: TeLink, addresses: Mapping[IPv4Address, IPv4Address]) -> TeLink:
    return replace(
        link,
        router=addresses.get(link.router, link.router),
        remote_router=addresses.get(link.remote_router, link.remote_router),
        risks=link.risks | physical_risks(link.local_id, link.remote_id),
    )


class _Flooded(Struct):
    instance: int
    body: bytes
    at: float
    seen: float


class Announcer:
    """Keeps one connection's LSAs equal to the router's announced links.

    A new link and a withdrawal go out at once, and a change at most once an `interval`. No
    instance number is used twice, as ospfd holds on to a flushed LSA for a while; so start
    each connection at a random one.
    """

    def __init__(self, router_id: IPv4Address, interval: float, first_instance: int) -> None:
        self.next_deadline = math.inf
        self._router_lsa = encode_router(router_id)
        self._interval = interval
        self._next_instance = first_instance
        self._flooded: dict[LinkKey | None, _Flooded] = {}

    def due(self, links: Mapping[LinkKey, TeLink], now: float) -> list[tuple[int, bytes | None]]:
        """The LSAs to originate now, by instance; with no body, to flush."""
        wanted: dict[LinkKey | None, bytes] = {None: self._router_lsa}
        wanted.update((key, encode_link(link)) for key, link in links.items())
        gone = [key for key in self._flooded if key not in wanted]
        due: list[tuple[int, bytes | None]] = [(self._flooded.pop(k).instance, None) for k in gone]
        self.next_deadline = math.inf
        for key, body in wanted.items():
            old = self._flooded.get(key)
            if old is not None and old.body == body:
                continue
            if old is not None and now < old.at + self._interval:
                self.next_deadline = min(self.next_deadline, old.at + self._interval)
                continue
            instance = self._fresh_instance() if old is None else old.instance
            self._flooded[key] = _Flooded(instance, body, now, now)
            due.append((instance, body))
        return due

    def refused(self, instance: int) -> None:
        """That LSA is due again. An older one may still stand, so it keeps its instance."""
        for lsa in self._flooded.values():
            if lsa.instance == instance:
                lsa.body, lsa.at = b"", -math.inf

    def confirm(self, instances: Container[int], now: float) -> None:
        """ospfd holds these. It drops the others, as when it is told to clear its process."""
        for key, lsa in list(self._flooded.items()):
            if lsa.instance in instances:
                lsa.seen = now
            elif now >= lsa.seen + ECHO_TIME:
                del self._flooded[key]

    def _fresh_instance(self) -> int:
        self._next_instance += 1
        return self._next_instance % INSTANCES
