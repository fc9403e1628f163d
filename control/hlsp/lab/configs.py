"""Each router's configuration, derived from a plan with no I/O. Names become addresses here."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hlsp.config import loader
from hlsp.config.daemon import LabelsConfig
from hlsp.config.router import RouterConfig
from hlsp.config.values import color_bits
from hlsp.lab.plan import End, Node, Plan
from hlsp.lab.topology import LspSpec, Table, TopologyError, merged

TED_FILE = "ted.toml"
SOCKET_FILE = "hlsp.sock"

_PLACEHOLDER = re.compile(r"\$\{(\w+)(?:@([\w-]+))?(:6)?\}")
_LABEL_BLOCK = 10_000


class Configs:
    """`directory` is where the lab keeps its files, with a folder for each router."""

    def __init__(self, plan: Plan, directory: Path = Path("/run/hlsp/labs/lab")) -> None:
        self._plan = plan
        self._topology = plan.topology
        self._directory = directory
        self._lsps_from: dict[str, list[LspSpec]] = {}
        self._lsps_named: dict[str, list[LspSpec]] = {}
        for lsp in self._topology.lsp:
            with _within(f'lsp "{lsp.name}"'):
                if not plan.node(lsp.ingress).runs_hlsp:
                    raise TopologyError(f"{lsp.ingress} does not run hlsp")
            self._lsps_from.setdefault(lsp.ingress, []).append(lsp)
            self._lsps_named.setdefault(lsp.name, []).append(lsp)
        self._meshes = [self._mesh(mesh) for mesh in self._topology.mesh]

    def all(self) -> dict[str, RouterConfig]:
        """The checked configuration of every router that runs hlsp."""
        return {
            node.name: loader.validate(self.tables(node.name), RouterConfig, f"router {node.name}")
            for node in self._plan.routers
            if node.runs_hlsp
        }

    def tables(self, name: str) -> Table:
        """What the router's configuration file holds."""
        node = self._plan.node(name)
        router_id = str(node.address())
        derived: Table = {
            "router_id": router_id,
            "socket": str(self._directory / name / SOCKET_FILE),
            "state_dir": str(self._directory / name / "state"),
            "interface": [self._interface(end) for end in node.ends],
            "lsp": [self._lsp(lsp) for lsp in self._lsps_from.get(name, ())],
            "mesh": [
                m for m in self._meshes if any(each["router"] == router_id for each in m["members"])
            ],
        }
        derived = {key: value for key, value in derived.items() if value}
        tables = merged(derived, self._topology.config, node.spec.config)
        tables.setdefault("labels", self._labels(node))
        if self._topology.ted:
            tables.setdefault("igp", [{"database": str(self._directory / TED_FILE)}])
        if "interface" in tables:
            tables["interface"] = _joined_by_name(tables["interface"])
        with _within(f"router {name}"):
            return {key: self.expand(value, name) for key, value in tables.items()}

    def frr(self, name: str) -> str:
        """FRR's configuration for the router, which is empty if it runs none."""
        text = f"{self._topology.frr}\n{self._plan.node(name).spec.frr}".strip()
        with _within(f"router {name}: frr"):
            return str(self.expand(text, name))

    def ted(self) -> Table:
        """The static TE database: every link between two routers."""
        links = []
        for link in self._plan.links.values():
            near, far = (self._plan.nodes[end.node] for end in link.ends)
            if near.is_router and far.is_router:
                links.append(
                    {
                        "router": str(near.address()),
                        "remote_router": str(far.address()),
                        "local": str(link.ends[0].address()),
                        "remote": str(link.ends[1].address()),
                        **self._attributes(link.ends[0]),
                    }
                )
        return {"version": 1, "link": links}

    def expand(self, value: Any, router: str = "") -> Any:
        """Replace ${A} by A's address and ${A@B} by its address facing B. ":6" asks for IPv6."""

        def address(match: re.Match[str]) -> str:
            name = router if match[1] == "self" else match[1]
            holder = self._plan.end(name, match[2]) if match[2] else self._plan.node(name)
            return str(holder.address(6 if match[3] else 4))

        match value:
            case str():
                return _PLACEHOLDER.sub(address, value)
            case [*items]:
                return [self.expand(item, router) for item in items]
            case {**table}:
                return {key: self.expand(item, router) for key, item in table.items()}
        return value

    def _labels(self, node: Node) -> Table:
        """A start of its own, so that a label's leading digits say which router chose it.

        The end is the same for all, so they share one compiled XDP program.
        """
        usual = LabelsConfig().dynamic
        block = min(_LABEL_BLOCK, len(usual) // len(self._topology.routers))
        return {"first": usual.start + (node.number - 1) * block}

    def _interface(self, end: End) -> Table:
        protocols = self._topology.interface if self._plan.nodes[end.peer].is_router else {}
        spec = self._plan.links[end.link].spec
        return merged({"name": end.interface}, self._attributes(end), protocols, spec.interface)

    def _attributes(self, end: End) -> Table:
        spec = self._plan.links[end.link].spec
        attributes: Table = {"metric": spec.metric}
        if spec.bandwidth is not None:
            attributes["bandwidth"] = spec.bandwidth
        if spec.colors:
            attributes["colors"] = color_bits(spec.colors)
        return attributes

    def _lsp(self, lsp: LspSpec) -> Table:
        with _within(f'lsp "{lsp.name}"'):
            table: Table = {"name": lsp.name, "to": self._address(lsp.to)}
            if lsp.path:
                table["path"] = list(self._path(lsp))
            if lsp.avoid:
                table["avoid"] = [self._avoided(word) for word in lsp.avoid]
            if lsp.prefixes:
                table["prefixes"] = self._prefixes(lsp.prefixes)
            return table | lsp.other_keys

    def _path(self, lsp: LspSpec) -> Iterator[str]:
        at: str | None = lsp.ingress  # None past a hop that is written as an address
        for hop in lsp.path:
            word, space, manner = hop.strip().partition(" ")
            resolved, at = self._hop(word, None if "loose" in manner.lower() else at)
            yield resolved + space + manner

    def _hop(self, word: str, at: str | None) -> tuple[str, str | None]:
        """A hop as a router writes it, and the router at which it ends."""
        if word in self._lsps_named and word not in self._plan.nodes:
            namesakes = self._lsps_named[word]
            lower = next((lsp for lsp in namesakes if lsp.ingress == at), namesakes[0])
            match lower.other_keys.get("link"):
                case {"id": link_id} | [{"id": link_id}, *_]:
                    return f"{self._address(lower.ingress)}%{link_id}", lower.to
                case {"address": address} | [{"address": address}, *_]:
                    return str(address), lower.to
            raise TopologyError(f'the hop "{word}" is not a link; give it `link = {{ id = … }}`')
        if at is not None and (self._plan.find_link(word) or self._plan.find_link(f"{at}-{word}")):
            end = self._plan.next_hop(at, word)
            return str(end.address()), end.node
        if word in self._plan.nodes:
            return self._address(word), word
        if re.fullmatch(r"[A-Za-z_][\w-]*", word):
            known = {**self._plan.nodes, **self._plan.links, **self._lsps_named}
            raise TopologyError.unknown("router, link or LSP on this path", word, known)
        router, percent, link_id = word.partition("%")
        return self._address(router) + percent + link_id, None

    def _avoided(self, word: str) -> str:
        link = self._plan.find_link(word)
        return self._hop(word, link.ends[0].node if link else None)[0]

    def _mesh(self, mesh: Table) -> Table:
        with _within(f'mesh "{mesh.get("name", "")}"'):
            members = mesh.get("members")
            if not isinstance(members, list):
                raise TopologyError("members: should be a list")
            table = mesh | {"members": [self._member(member) for member in members]}
            return table | {
                key: self._address(mesh[key]) for key in mesh.keys() & {"hub", "tunnels"}
            }

    def _member(self, member: object) -> Table:
        match member:
            case str():
                hosts = [end.peer for end in self._plan.node(member).ends]
                own = [member, *(host for host in hosts if not self._plan.nodes[host].is_router)]
                return {"router": self._address(member), "prefixes": self._prefixes(own)}
            case {"router": str()} if isinstance(member, dict):
                table = member | {
                    k: self._address(member[k]) for k in member.keys() & {"router", "parent"}
                }
                if isinstance(member.get("prefixes"), list):
                    table["prefixes"] = self._prefixes(member["prefixes"])
                return table
        raise TopologyError("a member should be a router's name, or a table with `router`")

    def _address(self, value: Any) -> Any:
        """Names become router IDs, in lists too. Anything else is left for the router to judge."""
        if isinstance(value, list):
            return [self._address(item) for item in value]
        if isinstance(value, str) and value.isidentifier():
            return str(self._plan.node(value).address())
        return value

    def _prefixes(self, targets: list[str] | tuple[str, ...]) -> list[str]:
        return [str(p) for target in targets for p in self._plan.prefixes(self.expand(str(target)))]


def _joined_by_name(interfaces: Any) -> Any:
    """Lets a router's own `config` add keys to an interface that was derived."""
    if not isinstance(interfaces, list) or not all(isinstance(i, dict) for i in interfaces):
        return interfaces
    joined: dict[str, Table] = {}
    for interface in interfaces:
        joined.setdefault(str(interface.get("name")), {}).update(interface)
    return list(joined.values())


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except TopologyError as error:
        raise TopologyError(f"{place}: {error}") from None
