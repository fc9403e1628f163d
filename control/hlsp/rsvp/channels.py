"""What an LSP crosses to reach the next router: an interface, or another LSP."""

from __future__ import annotations

from collections.abc import Hashable
from ipaddress import IPv4Address, IPv4Interface
from typing import Protocol

from msgspec import Struct

from hlsp.config.interface import InterfaceConfig
from hlsp.config.lsp import Plane
from hlsp.mpls.entries import Nhlfe, Tunnel
from hlsp.net import Address, Interface
from hlsp.rsvp.failure import Failure
from hlsp.rsvp.node import Node, Part
from hlsp.rsvp.request import Request
from hlsp.rsvp.traits import Traits
from hlsp.te.bandwidth import Booking, Pool
from hlsp.te.database import UNLIMITED, Identifier


class Exit(Struct, frozen=True, gc=False):
    """What becomes of the packets that reach one side of an LSP."""

    nhlfes: tuple[Nhlfe, ...] = ()  # with none, this router takes them
    port: str | None = None
    labelled: bool = True  # False where a null label will do
    provisional: bool = False  # a stitching segment that nothing is spliced to


DELIVERY = Exit(labelled=False)


class User(Protocol):
    """The side of an LSP that crosses a channel."""

    @property
    def lsp(self) -> Part: ...

    def preempt(self) -> None: ...


class Channel:
    def __init__(self, node: Node) -> None:
        self.traits: Traits | None = None  # None while it is down
        self.stitching = False
        self.pool: Pool[User] = Pool()
        self.users: dict[User, None] = {}
        self._node = node

    def demand(self, bandwidth: int) -> int:
        """An LSP takes the whole of a stitching segment, which keeps every other out."""
        return max(bandwidth, self.pool.capacity) if self.stitching else bandwidth

    def fits(self, share: Hashable, request: Request) -> bool:
        demand = self.demand(request.bandwidth)
        return not demand or demand <= self.pool.room(share, request.setup_priority)

    def book(self, user: User, booking: Booking | None) -> None:
        reserved = self.pool.reserved
        if self.pool.book(user, booking):
            self._shed(booking and booking.share)
            if self.pool.reserved < reserved:
                self._node.agenda.wake()

    def leave(self, user: User) -> None:
        self.book(user, None)
        del self.users[user]

    def settle(self) -> None:
        """Tell the TE database."""
        raise NotImplementedError

    def _change(self, traits: Traits | None, capacity: int, *, gravely: bool) -> None:
        agenda, old = self._node.agenda, self.traits
        if not gravely and (traits, capacity) == (old, self.pool.capacity):
            return
        self.traits, self.pool.capacity = traits, capacity
        if gravely or old is None or traits is None or self.stitching:
            agenda.extend(user.lsp for user in self.users)
        elif traits != old:  # they still forward, so the tables are written first
            for user in self.users:
                agenda.wait(user.lsp)
        if traits is not None:
            self._shed(None)
        agenda.add(self)
        agenda.wake()

    def _shed(self, spare: Hashable) -> None:
        self._node.agenda.add(self)
        if not (self.stitching and spare is None):  # a segment's LSP judges a new size itself
            for victim in self.pool.shed(spare):
                victim.preempt()


class Wire(Channel):
    """An interface with RSVP on."""

    def __init__(self, node: Node, name: str) -> None:
        super().__init__(node)
        self.name = name
        self.addresses: tuple[IPv4Interface, ...] = ()
        self._subnets: list[tuple[int, int, IPv4Address]] = []  # as numbers, which are quicker

    def update(self, config: InterfaceConfig | None, interface: Interface | None) -> None:
        traits, capacity, addresses = None, UNLIMITED, self.addresses
        if config is not None and interface is not None:
            addresses = tuple(own for own in interface.addresses if isinstance(own, IPv4Interface))
            capacity = UNLIMITED if config.bandwidth is None else config.bandwidth
            if interface.up:
                traits = Traits(interface.mtu, config.metric, config.colors)
        before, self.addresses = self.addresses, addresses
        self._subnets = [(int(own), int(own.netmask), own.ip) for own in addresses]
        for own in set(before) - set(addresses):
            self._node.teds.default.set_interface(own.ip, None)
        self._change(traits, capacity, gravely=addresses != before)

    def facing(self, neighbor: Address) -> IPv4Address | None:
        """Our address on the subnet that we share with `neighbor`."""
        number = int(neighbor)
        for ours, mask, address in self._subnets if neighbor.version == 4 else ():
            if number != ours and number & mask == ours & mask:
                return address
        return None

    def settle(self) -> None:
        unreserved = None if self.traits is None else self.pool.unreserved()
        for own in self.addresses:
            self._node.teds.default.set_interface(own.ip, unreserved)


class Membership(Struct, frozen=True):
    """One link that an LSP forms, or is a component of."""

    local_id: Identifier
    remote_id: Identifier = 0  # until the far end has said
    component: Identifier | None = None
    remote_component: Identifier | None = None
    te_link: bool = True
    advertise: bool = False
    igp: int | None = None
    port: str | None = None
    metric: int | None = None  # instead of what it would inherit
    colors: int | None = None


class Shape(Struct, frozen=True):
    """What both ends of an LSP have agreed that it is for."""

    name: str
    far: IPv4Address  # the other end's router ID
    memberships: tuple[Membership, ...]
    starts_here: bool
    two_way: bool
    owner: str | None
    plane: Plane
    stitching: bool

    @property
    def sends(self) -> bool:
        return self.starts_here or self.two_way

    @property
    def receives(self) -> bool:
        return self.two_way or not self.starts_here

    @property
    def carries_control(self) -> bool:
        return self.plane is not Plane.USER and not self.stitching


class Carrier(Channel):
    """One end of an LSP that forms links. It outlasts the instances that replace one another."""

    def __init__(self, node: Node, tunnel: Tunnel, shape: Shape) -> None:
        super().__init__(node)
        self.tunnel = tunnel
        self.shape = shape
        self.failure: Failure | None = None
        self.links: list[Part] = []
        self.watchers: dict[Part, None] = {}  # its own instances, and whoever chooses among them
        self._splices: dict[object, Exit] = {}
        self._priority = self.pool.best_priority

    def update(self, shape: Shape, traits: Traits | None, bandwidth: int) -> None:
        changed, self.shape, self.stitching = shape != self.shape, shape, shape.stitching
        self._change(traits, bandwidth or UNLIMITED, gravely=changed)
        if changed:
            self.alert()

    def exit(self) -> Exit:
        """Where packets go that arrive at this end."""
        if self._splices:
            spliced = next(reversed(self._splices.values()))
            return Exit(spliced.nhlfes, spliced.port)
        for membership in self.shape.memberships:
            if (port := membership.port) is not None:
                return Exit((), port if port in self._node.lfib.ports else None)
        return Exit(provisional=True) if self.shape.stitching else DELIVERY

    def splice(self, holder: object, onward: Exit | None) -> None:
        """Join a segment to the rest of its LSP. Of two instances, the later is used."""
        if onward != self._splices.get(holder):
            if onward is None:
                del self._splices[holder]
            else:
                self._splices[holder] = onward
            self.alert()

    def alert(self) -> None:
        self._node.agenda.extend(self.watchers)

    def settle(self) -> None:
        self._node.agenda.extend(self.links)
        if self._priority != self.pool.best_priority:
            self._priority = self.pool.best_priority
            self.alert()
