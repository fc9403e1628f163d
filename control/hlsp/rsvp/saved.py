"""What RSVP needs in order to carry on after a restart (RFC 3473, 9.5.2).

Neighbours send their Paths again. This adds what they cannot: the choices that this router made.
"""

from __future__ import annotations

from ipaddress import IPv4Address, ip_address

from msgspec import Struct, field

from hlsp.clock import Timer
from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.node import Node, Part
from hlsp.te.database import Identifier, TeLink

VERSION = 1
SHORTEST_RECOVERY = 10.0  # an LSP that was too new to be saved still has its RECOVERY_LABEL

Name = int | str  # an Identifier


class SavedStep(Struct, frozen=True, array_like=True):
    router: str
    remote_router: str
    local_id: Name
    remote_id: Name
    metric: int
    depth: int

    @classmethod
    def of(cls, link: TeLink) -> SavedStep:
        ends = name_of(link.local_id), name_of(link.remote_id)
        return cls(str(link.router), str(link.remote_router), *ends, link.metric, link.depth)

    def link(self) -> TeLink:
        routers = IPv4Address(self.router), IPv4Address(self.remote_router)
        ends = identifier_of(self.local_id), identifier_of(self.remote_id)
        return TeLink(*routers, *ends, self.metric, depth=self.depth)


class SavedLsp(Struct, frozen=True, omit_defaults=True):
    label: int | None = None
    upstream_label: int | None = None
    plan: tuple[SavedStep, ...] = ()

    def __post_init__(self) -> None:
        for step in self.plan:
            step.link()  # a file with a wrong address is damaged


class SavedHead(Struct, frozen=True):
    tunnel_id: int
    lsp_id: int
    digest: int  # of its configuration

    def __post_init__(self) -> None:
        if not (0 <= self.tunnel_id <= 0xFFFF and 0 <= self.lsp_id <= 0xFFFF):
            raise ValueError("an LSP's ID is beyond 16 bits")


class SavedLink(Struct, frozen=True, omit_defaults=True):
    """The identifier that this egress gave to an ingress's link or component."""

    local_id: Name
    port: str | None = None

    def __post_init__(self) -> None:
        identifier_of(self.local_id)


class Saved(Struct):
    lsps: dict[str, SavedLsp] = field(default_factory=dict)
    heads: dict[str, SavedHead] = field(default_factory=dict)
    links: dict[str, SavedLink] = field(default_factory=dict)


def name_of(identifier: Identifier) -> Name:
    return identifier if isinstance(identifier, int) else str(identifier)


def identifier_of(name: Name) -> Identifier:
    if isinstance(name, int) and not 0 <= name <= 0xFFFFFFFF:
        raise ValueError(f"{name} is not a link ID")
    return name if isinstance(name, int) else ip_address(name)


def lsp_name(key: LspKey) -> str:
    session, sender = key.session, key.sender
    parts = session.endpoint, session.tunnel_id, session.extended_tunnel_id, sender.address
    return "/".join([f"{int(part):x}" for part in (*parts, sender.lsp_id)])


def link_name(far: IPv4Address, remote_id: Identifier, igp: int | None) -> str:
    return f"{far}/{remote_id}/{'' if igp is None else igp}"


class Recovery:
    """From a restart until what was saved has come back, or `recovery_time` has passed."""

    def __init__(self, node: Node, saved: Saved | None) -> None:
        self.active = saved is not None
        self.saved = saved or Saved()
        self._node = node
        self._awaited = set(self.saved.lsps)
        self._parked: dict[Part, None] = {}
        self._timer = Timer(node.clock, self._end)
        self._earliest = node.clock.now + SHORTEST_RECOVERY
        if self.active:
            self._timer.start(node.config.recovery_time)
            self._hasten()

    def lsp(self, key: LspKey) -> SavedLsp | None:
        return self.saved.lsps.get(lsp_name(key)) if self.active else None

    def recovered(self, key: LspKey) -> None:
        """That LSP is up again, or has been removed."""
        if self.active:
            self._awaited.discard(lsp_name(key))
            self._hasten()

    def unclaimed(self) -> Saved:
        """What must be saved again, in case of a second restart."""
        lsps = {name: self.saved.lsps[name] for name in self._awaited}
        return Saved(lsps, {}, dict(self.saved.links))

    def park(self, part: Part) -> None:
        """Settle `part` again at the end."""
        self._parked[part] = None

    def _hasten(self) -> None:
        if not self._awaited:
            self._timer.hasten(max(self._earliest - self._node.clock.now, 0))

    def _end(self) -> None:
        self.active, self.saved, self._node.unsaved = False, Saved(), True
        self._awaited.clear()
        self._node.agenda.extend(self._parked)
        self._parked.clear()
