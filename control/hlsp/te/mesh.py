"""One member's part of a mesh, as the `[[lsp]]` entries and link policy that it stands for.

Members exchange nothing but RSVP. Each derives the same base tunnels and link IDs from the same
text, so it can name the others' links in its paths. A name or ID depends only on the mesh's name
and the far router, so a join or a leave changes only the paths that it must.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address
from itertools import chain, pairwise
from zlib import crc32

from hlsp.config.lsp import Hop, LinkConfig, LspConfig
from hlsp.config.mesh import Mesh
from hlsp.config.rsvp import LinkRule
from hlsp.net import Prefix

MAX_HOPS = 64  # in an LSP's `path`

_FIRST_LINK_ID = 3_000_000_000  # far above the IDs that people choose
_LINK_IDS = 1_000_000_000

Route = list[int]  # of members, each by its place in the list


def mesh_lsps(
    meshes: Sequence[Mesh], router_id: IPv4Address, earlier: Sequence[Mesh] = ()
) -> tuple[LspConfig, ...]:
    """Base tunnels keep room for the `earlier` texts, which other members may still follow.

    Raises ValueError if a path would be too long.
    """
    joined = [mesh for mesh in meshes if router_id in mesh.routers]
    members = (_Member(mesh, router_id, joined, earlier) for mesh in joined)
    return tuple(lsp for member in members for lsp in member.lsps())


def mesh_rules(meshes: Sequence[Mesh], router_id: IPv4Address) -> tuple[LinkRule, ...]:
    """Any member may end a private TE link here, so a change of shape finds the policy ready."""
    return tuple(
        LinkRule(accept_from=tuple(map(Prefix.of, mesh.routers)))
        for mesh in meshes
        if router_id in mesh.routers
    )


def base_name(mesh: str, far: IPv4Address) -> str:
    return f"{mesh}/base/{far}"


def hlsp_name(mesh: str, far: IPv4Address) -> str:
    return f"{mesh}/{far}"


def link_id(lsp_name: str) -> int:
    return _FIRST_LINK_ID + crc32(lsp_name.encode()) % _LINK_IDS


class BaseGraph:
    """The routes over a mesh's base tunnels: the fewest tunnels, and ties the same everywhere."""

    def __init__(self, mesh: Mesh) -> None:
        self._standby = mesh.standby
        routers = mesh.routers
        place = {router: n for n, router in enumerate(routers)}
        self.neighbors: list[list[int]] = [[] for _ in routers]
        pairs = [(place[near], place[far]) for near, far in mesh.pairs()]
        # Forward tunnels come first, so on a ring all ties go one way and the load is even.
        for near, far in pairs + [pair[::-1] for pair in pairs]:
            self.neighbors[near].append(far)

    def routes(self, source: int) -> Iterator[tuple[Route, Route | None]]:
        """To each other member: the route, and the standby's, which shares no base tunnel."""
        for target, route in sorted(self._search(source, set()).items()):
            if target != source:
                taken = {*pairwise(route), *pairwise(route[::-1])} if self._standby else None
                yield route, None if taken is None else self._search(source, taken).get(target)

    def _search(self, source: int, closed: set[tuple[int, int]]) -> dict[int, Route]:
        routes, queue = {source: [source]}, [source]
        for near in queue:
            for far in self.neighbors[near]:
                if far not in routes and (near, far) not in closed:
                    routes[far] = [*routes[near], far]
                    queue.append(far)
        return routes


def _loads(texts: Iterable[Mesh], near: IPv4Address) -> Counter[IPv4Address]:
    """The bandwidth of the H-LSPs that leave `near` for each neighbour, by any of these texts."""
    crossing: dict[tuple[IPv4Address, object], int] = {}  # by neighbour and H-LSP
    for mesh in texts:
        routers, graph = mesh.routers, BaseGraph(mesh)
        if not mesh.bandwidth or near not in routers:
            continue
        place = routers.index(near)
        for source in range(len(routers)):
            for standby, route in chain.from_iterable(map(enumerate, graph.routes(source))):
                if route and place in route[:-1]:
                    far = route[route.index(place) + 1]
                    key = routers[far], (routers[source], routers[route[-1]], standby)
                    crossing[key] = max(crossing.get(key, 0), mesh.bandwidth)
    loads: Counter[IPv4Address] = Counter()
    for (neighbor, _), bandwidth in crossing.items():
        loads[neighbor] += bandwidth
    return loads


class _Member:
    def __init__(
        self, mesh: Mesh, router_id: IPv4Address, joined: Sequence[Mesh], earlier: Sequence[Mesh]
    ) -> None:
        self._mesh = mesh
        self._routers = mesh.routers
        self._router_id = router_id
        self._place = self._routers.index(router_id)
        self._graph = BaseGraph(mesh)
        self._texts = [mesh, *(text for text in earlier if text.name == mesh.name)]
        self._base_ids = [link_id(base_name(mesh.name, far)) for far in self._routers]
        self._carries_to = {
            end
            for upper in joined
            if upper.over == mesh.name
            for pair in upper.pairs()
            if router_id in pair
            for end in pair
        }

    def lsps(self) -> Iterator[LspConfig]:
        fixed = self._mesh.base_bandwidth
        loads = _loads(self._texts if fixed is None else (), self._router_id)
        for far in self._graph.neighbors[self._place]:
            yield self._base_tunnel(self._routers[far], fixed or loads[self._routers[far]])
        for route, other_way in self._graph.routes(self._place):
            yield from self._hlsps(route, other_way)

    def _base_tunnel(self, to: IPv4Address, bandwidth: int) -> LspConfig:
        mesh = self._mesh
        name = base_name(mesh.name, to)
        terms = {"name": name, "to": to, "owner": mesh.owner, "link": self._link(name)}
        if mesh.over is None:
            terms["max_depth"] = 1  # or it might find its way across another base tunnel
        else:
            terms["path"] = [Hop(self._router_id, link_id(hlsp_name(mesh.over, to)))]
        return LspConfig.model_validate(terms | {"bandwidth": bandwidth})

    def _hlsps(self, route: Route, other_way: Route | None) -> Iterator[LspConfig]:
        mesh = self._mesh
        far = mesh.members[route[-1]]
        name = hlsp_name(mesh.name, far.router)
        primary = LspConfig(
            name=name,
            to=far.router,
            path=self._path(route),
            prefixes=far.prefixes,
            link=self._link(name) if far.router in self._carries_to else (),
            owner=mesh.owner,
            bandwidth=mesh.bandwidth,
        )
        yield primary
        if other_way is not None:
            yield LspConfig(
                name=f"{mesh.name}/standby/{far.router}",
                to=far.router,
                path=self._path(other_way),
                owner=mesh.owner,
                bandwidth=mesh.bandwidth,
                standby_for=name,
            )
        elif mesh.standby:
            raise ValueError(
                f'mesh "{mesh.name}": no standby to {far.router} can avoid the base tunnels of '
                "the primary; list more `tunnels`"
            )

    def _link(self, lsp_name: str) -> tuple[LinkConfig]:
        return (LinkConfig(id=link_id(lsp_name), drain=self._mesh.drain),)

    def _path(self, route: Route) -> tuple[Hop, ...]:
        if len(route) - 1 > MAX_HOPS:
            raise ValueError(
                f'mesh "{self._mesh.name}": a path to {self._routers[route[-1]]} crosses '
                f"{len(route) - 1} base tunnels, and {MAX_HOPS} is the limit; use a flatter shape"
            )
        return tuple(Hop(self._routers[near], self._base_ids[far]) for near, far in pairwise(route))
