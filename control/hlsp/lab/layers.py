"""A lab's LSPs as far as its configurations tell: where each is switched, and at which level."""

from collections.abc import Mapping

from msgspec import Struct

from hlsp.config.lsp import Hop, LspConfig, Plane
from hlsp.config.router import RouterConfig
from hlsp.lab.plan import Plan
from hlsp.te.database import Identifier
from hlsp.te.mesh import mesh_lsps


class Layered(Struct, frozen=True):
    name: str
    stops: tuple[str, ...]  # the ingress, the routers that its path names, and the egress
    level: int  # one above the highest link that its path names (the H-LSP draft, section 2)
    explicit: bool  # otherwise the routers choose some of the way
    carries_traffic: bool  # rather than only signalling, or nothing until its primary fails
    two_way: bool = False


def layered_lsps(plan: Plan, configs: Mapping[str, RouterConfig]) -> list[Layered]:
    """LSPs that end outside the lab are left out."""
    tracer = _Tracer(plan, configs)
    traced = (tracer.trace(router, lsp) for router, lsp in tracer.lsps)
    return [lsp for lsp in traced if lsp.stops[-1] != lsp.stops[0]]


class _Tracer:
    def __init__(self, plan: Plan, configs: Mapping[str, RouterConfig]) -> None:
        self._plan = plan
        self.lsps = [
            (router, lsp)
            for router, config in configs.items()
            for lsp in config.lsp + mesh_lsps(config.mesh, config.router_id)
        ]
        self._links: dict[tuple[str, Identifier], LspConfig] = {
            (router, link.identifier): lsp for router, lsp in self.lsps for link in lsp.link
        }
        self._owners = {
            own.ip: node.name
            for node in plan.routers
            for own in (*node.loopbacks, *(each for end in node.ends for each in end.addresses))
        }
        self._traced: dict[tuple[str, str], Layered] = {}

    def trace(self, router: str, lsp: LspConfig) -> Layered:
        key = router, lsp.name
        if key not in self._traced:
            # Stands in meanwhile, so that circular nesting is drawn rather than followed for ever.
            self._traced[key] = Layered(lsp.name, (router,), 0, False, False)
            self._traced[key] = self._follow(router, lsp)
        return self._traced[key]

    def _follow(self, router: str, lsp: LspConfig) -> Layered:
        egress = self._owners.get(lsp.to, router)
        stops, level, explicit = [router], 1, True
        for hop in lsp.path:
            head, lower = self._link_of(hop, stops[-1])
            if head is not None and head != stops[-1]:
                explicit &= not hop.loose and self._adjacent(stops[-1], head)
                stops.append(head)
            if lower is not None:
                level = max(level, self.trace(stops[-1], lower).level + 1)
                stops.append(self._owners.get(lower.to, stops[-1]))
        if stops[-1] != egress:
            explicit = False
            stops.append(egress)
        idle = lsp.standby_for or any(link.plane is Plane.CONTROL for link in lsp.link)
        return Layered(self._label(lsp.name), tuple(stops), level, explicit, not idle, lsp.two_way)

    def _link_of(self, hop: Hop, at: str) -> tuple[str | None, LspConfig | None]:
        """The router that the hop names, and the LSP if it names one of that router's links."""
        if hop.link is None and (at, hop.address) in self._links:
            return at, self._links[at, hop.address]
        router = self._owners.get(hop.address)
        return router, self._links.get((router or "", hop.link or 0))

    def _adjacent(self, near: str, far: str) -> bool:
        return any(end.peer == far for end in self._plan.nodes[near].ends)

    def _label(self, name: str) -> str:
        """A mesh names an LSP for the far router's ID, and a lab knows that router by name."""
        stem, slash, last = name.rpartition("/")
        far = next((node.name for node in self._plan.routers if str(node.address()) == last), last)
        return stem + slash + far if slash else name
