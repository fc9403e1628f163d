"""hlsp's routes as the kernel holds them: what one is made of, and what it is known by."""

from collections.abc import Iterable
from enum import IntEnum

from msgspec import Struct

from hlsp.mpls.stack import Stack
from hlsp.net import Address, Prefix

Key = int | Prefix  # an incoming label, or a prefix


class Kind(IntEnum):
    UNICAST = 1
    UNREACHABLE = 7
    THROW = 9  # go on to the main table


class Hop(Struct, frozen=True, gc=False):
    index: int  # of the interface
    via: Address | None = None  # with none, the frame is addressed to that interface's own MAC
    labels: Stack = ()
    weight: int = 1


class Route(Struct, frozen=True, gc=False):
    hops: tuple[Hop, ...] = ()
    kind: Kind = Kind.UNICAST
    mtu: int = 0  # with the labels; 0 is the interface's own
    source: Address | None = None
    keeps_ttl: bool = False  # the last pop does not copy its TTL to the IP header


def in_order(hops: Iterable[Hop]) -> tuple[Hop, ...]:
    """One order for what is written and what is read back, so that they can be compared."""
    return tuple(sorted(hops, key=lambda hop: (hop.index, int(hop.via or 0), hop.labels)))


def describe(key: Key) -> str:
    return f"label {key}" if isinstance(key, int) else f"prefix {key}"
