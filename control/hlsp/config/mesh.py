"""`[[mesh]]`: the members, and the shape of the base tunnels between them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from hlsp.config.values import Bandwidth, IpPrefix, Ipv4, Keyword, Section

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]+$", max_length=24)]
Pair = tuple[IPv4Address, IPv4Address]


class Shape(Keyword):
    RING = "ring"
    HUB = "hub"
    TREE = "tree"
    LISTED = "listed"


class Member(Section):
    router: Ipv4
    prefixes: tuple[IpPrefix, ...] = ()
    parent: Ipv4 | None = None  # in a tree; the root has none

    @model_validator(mode="before")
    @classmethod
    def _may_be_just_the_router(cls, value: object) -> object:
        return {"router": value} if isinstance(value, str) else value


class Mesh(Section):
    """Every member has the same text, and works out its own part."""

    name: Name
    members: Annotated[tuple[Member, ...], Field(min_length=1)]
    shape: Shape = Shape.RING
    hub: Ipv4 | None = None  # by default, the first member
    tunnels: tuple[tuple[Ipv4, Ipv4], ...] = ()
    over: Name | None = None  # the mesh whose H-LSPs carry the base tunnels
    owner: Name | None = None
    bandwidth: Bandwidth = 0  # of each H-LSP
    base_bandwidth: Bandwidth | None = None  # by default, that of the H-LSPs which cross it
    standby: bool = False
    drain: Annotated[float, Field(ge=0, le=3600)] = 300  # seconds for all members to reload

    @property
    def routers(self) -> list[IPv4Address]:
        return [member.router for member in self.members]

    def pairs(self) -> list[Pair]:
        """The members that are joined by a base tunnel each way."""
        routers = self.routers
        match self.shape:
            case Shape.RING:
                return list(pairwise(routers + routers[:1] if len(routers) > 2 else routers))
            case Shape.HUB:
                hub = self.hub or routers[0]
                return [(hub, router) for router in routers if router != hub]
            case Shape.TREE:
                return [(each.parent, each.router) for each in self.members if each.parent]
            case Shape.LISTED:
                return list(self.tunnels)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        parents = [member.parent for member in self.members if member.parent]
        for key, given, shape in (
            ("hub", self.hub, Shape.HUB),
            ("parent", parents, Shape.TREE),
            ("tunnels", self.tunnels, Shape.LISTED),
        ):
            if given and self.shape is not shape:
                raise ValueError(f'`{key}` belongs to shape = "{shape}", not "{self.shape}"')
        _refuse_repeats(f"member {router}" for router in self.routers)
        _refuse_repeats(f"prefix {p}" for member in self.members for p in member.prefixes)
        self._check_pairs()
        return self

    def _check_pairs(self) -> None:
        pairs, routers = self.pairs(), self.routers
        if strangers := {end for pair in pairs for end in pair}.difference(routers):
            raise ValueError(f"a base tunnel ends at {min(strangers)}, which is not a member")
        if looped := [near for near, far in pairs if near == far]:
            raise ValueError(f"a base tunnel joins {looped[0]} to itself")
        _refuse_repeats("the base tunnel between {} and {}".format(*sorted(p)) for p in pairs)
        if apart := _apart(routers, pairs):
            raise ValueError(f"no base tunnels lead from {routers[0]} to {min(apart)}")
        if self.standby and len(pairs) < len(routers):
            raise ValueError("a standby needs a second way: a ring of three, or more `tunnels`")


def check_meshes(meshes: Sequence[Mesh], router_id: IPv4Address) -> None:
    _refuse_repeats(f'mesh "{mesh.name}"' for mesh in meshes)
    earlier: dict[str, Mesh] = {}
    for mesh in meshes:
        if mesh.over is not None and router_id in mesh.routers:
            try:
                _check_carrier(mesh, earlier.get(mesh.over))
            except ValueError as error:
                raise ValueError(f'mesh "{mesh.name}": over "{mesh.over}": {error}') from None
        earlier[mesh.name] = mesh


def _check_carrier(mesh: Mesh, carrier: Mesh | None) -> None:
    if carrier is None:
        raise ValueError("no mesh of that name is listed before this one")
    if strangers := set(mesh.routers).difference(carrier.routers):
        raise ValueError(f"{min(strangers)} is not a member of that mesh")
    if carrier.owner not in (None, mesh.owner):
        raise ValueError(f'only "{carrier.owner}" may cross that mesh; take its `owner` away')


def _apart(routers: Sequence[IPv4Address], pairs: Iterable[Pair]) -> set[IPv4Address]:
    """The routers that the first cannot reach."""
    islands = {router: {router} for router in routers}
    for near, far in pairs:
        smaller, larger = sorted((islands[near], islands[far]), key=len)
        larger |= smaller
        islands.update(dict.fromkeys(smaller, larger))
    return set(routers) - islands[routers[0]]


def _refuse_repeats(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name} is listed {count} times")
