"""IP routes as the protocols see them, whoever put them in the kernel."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct

from hlsp.mpls.entries import Neighbor
from hlsp.net import Address, Prefix


class RouteKind(StrEnum):
    GATEWAY = "gateway"
    CONNECTED = "connected"
    LOCAL = "local"  # an address of this machine
    BLACKHOLE = "blackhole"  # or unreachable, or prohibited


class Route(Struct, frozen=True, cache_hash=True):
    """Where a prefix leads. It does not hold the prefix, so that thousands share one object."""

    kind: RouteKind = RouteKind.GATEWAY
    next_hops: tuple[Neighbor, ...] = ()  # of a gateway route: those that are alive
    interface: str | None = None  # of a connected or local route

    def toward(self, address: Address) -> tuple[Neighbor, ...]:
        """The neighbours to which a packet for `address` may go."""
        if self.kind is RouteKind.CONNECTED and self.interface is not None:
            return (Neighbor(self.interface, address),)
        return self.next_hops


RouteChanges = Mapping[Prefix, Route | None]  # each prefix's best route; None when it has gone
