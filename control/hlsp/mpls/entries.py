"""What the LFIB holds (RFC 3031, 3.10 to 3.12).

A next hop is a link, and an LSP can be a link. So an NHLFE names only its own labels and the link
beneath them, and the whole stack is found by walking down to a neighbour on an interface.
"""

from __future__ import annotations

from collections.abc import Hashable
from enum import IntEnum

from msgspec import Struct, field

from hlsp.mpls.stack import ENTRY_SIZE, Stack
from hlsp.net import Address, InterfaceAddress, Prefix

NO_MTU_LIMIT = 0xFFFF


class Owner(IntEnum):
    """Who wrote an entry. Where several bind one prefix, the lowest value wins."""

    STATIC = 0
    LDP_OVER_RSVP = 1  # ahead of the LSP that it rides on, which may bind the same prefix
    RSVP = 2
    LDP = 3
    STALE = 4  # left by an earlier daemon, and forwarding until it is claimed or swept

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


class Neighbor(Struct, frozen=True, cache_hash=True):
    """A link that is a neighbour on an interface."""

    interface: str
    address: Address

    def __str__(self) -> str:
        return f"{self.address} on {self.interface}"


class Tunnel(Struct, frozen=True, cache_hash=True):
    """A link that is an LSP which starts at this router."""

    name: str

    def __str__(self) -> str:
        return f'LSP "{self.name}"'


Link = Neighbor | Tunnel


class Nhlfe(Struct, frozen=True, gc=False):
    """Push `labels` and send over `link`."""

    labels: Stack
    link: Link
    mtu: int = NO_MTU_LIMIT  # the most bytes that the LSP carries beneath `labels`
    weight: int = 1
    dscp: frozenset[int] = frozenset()  # if any: takes these code points from the other NHLFEs


class Resolved(Struct, frozen=True):
    """How a packet leaves the machine: beneath the whole of `labels`, to `neighbor`."""

    neighbor: Neighbor
    labels: Stack = ()
    mtu: int = NO_MTU_LIMIT  # as signalled; the interface's own MTU applies as well

    def carrying(self, nhlfe: Nhlfe) -> Resolved:
        mtu = self.mtu
        if mtu != NO_MTU_LIMIT:
            mtu -= ENTRY_SIZE * len(nhlfe.labels)
        return Resolved(self.neighbor, self.labels + nhlfe.labels, min(mtu, nhlfe.mtu))


class Entry(Struct, frozen=True, gc=False):
    """An ILM or FTN entry. The ILM pops the incoming label before it applies one of `nhlfes`.

    With no NHLFE, the router itself handles what lay beneath the label.
    """

    nhlfes: tuple[Nhlfe, ...]
    owner: Owner
    fec: Hashable = ""  # what the entry is for; its str() is shown to users
    bottom_only: bool = False  # the LSP breaks here: drop rather than uncover an inner label
    port: str | None = None  # with no NHLFE: the IP packet beneath arrives on this port


class Port(Struct, frozen=True):
    """A Linux interface that stands for an LSP. It has carrier while `link` resolves."""

    link: Link | None
    addresses: tuple[InterfaceAddress, ...]
    mtu: int
    peer: Address | None = None  # the far end, as in `ip address add ADDRESS peer PEER`


class Changes(Struct):
    """A batch of differences for a back end. None removes.

    `links` has every link that an entry or a port starts to use, and has it again whenever it
    resolves differently, so a change to a lower LSP does not touch the entries above. A link that
    is None is unused or down, and whatever still points at it drops.
    """

    links: dict[Link, Resolved | None] = field(default_factory=dict)
    ports: dict[str, Port | None] = field(default_factory=dict)
    labels: dict[int, Entry | None] = field(default_factory=dict)
    prefixes: dict[Prefix, Entry | None] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.links or self.ports or self.labels or self.prefixes)


class Tables(Struct):
    """What a back end really holds. Its entries are stale, and their links are neighbours."""

    ports: dict[str, Port] = field(default_factory=dict)
    labels: dict[int, Entry] = field(default_factory=dict)
    prefixes: dict[Prefix, Entry] = field(default_factory=dict)
