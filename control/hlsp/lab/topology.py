"""The topology file, as it is written. docs/labs.md describes its keys."""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from hlsp.config import loader
from hlsp.config.loader import ConfigError
from hlsp.config.values import Bandwidth, Colors, IpAddress, Ipv4, Keyword, Section

BUILT_IN = Path(__file__).with_name("topologies")
WIRES = "wires"  # the namespace in which links are tapped

_LONGEST_NAME = 9  # so that the interface "to-NAME-99" fits Linux's 15 bytes

Table = dict[str, Any]


class TopologyError(ConfigError):
    @classmethod
    def unknown(cls, kind: str, name: str, known: Mapping[str, object]) -> "TopologyError":
        folded = {each.lower(): each for each in known}
        close = get_close_matches(name.lower(), folded, n=1)
        hint = f'; did you mean "{folded[close[0]]}"?' if close else ""
        return cls(f'no {kind} is named "{name}"{hint}')


def _check_name(name: str) -> str:
    if not (name.isascii() and name.isidentifier() and len(name) <= _LONGEST_NAME):
        raise ValueError(
            f"{name!r} is not a name: use a letter, then letters, digits or _, "
            f"{_LONGEST_NAME} in all at most"
        )
    if name in (WIRES, "self"):
        raise ValueError(f"the name {name!r} is reserved")
    return name


Name = Annotated[str, AfterValidator(_check_name)]
Words = Annotated[  # one, or a list
    tuple[str, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    Field(min_length=1),
]


class Routing(Keyword):
    NONE = "none"
    SHORTEST_PATH = "shortest-path"


class NodeSpec(Section):
    router_id: Ipv4 | None = None
    addresses: tuple[IpAddress, ...] = ()
    hlsp: bool = True
    frr: str = ""
    config: Table = Field(default_factory=dict)


class LinkSpec(Section):
    between: Annotated[tuple[str, ...], Field(min_length=2)]  # more than two make a chain
    mtu: Annotated[int, Field(ge=68, le=65535)] = 1500
    bandwidth: Bandwidth | None = None
    metric: Annotated[int, Field(ge=1, le=0xFFFFFFFF, strict=True)] = 10
    colors: Colors = 0
    interface: Table = Field(default_factory=dict)


class RouteSpec(Section):
    at: str
    to: Words
    via: Words


class LspSpec(Section):
    """A router's `[[lsp]]`, in names. Other keys go to its ingress as they are."""

    model_config = ConfigDict(extra="allow")

    name: str
    ingress: str = Field(alias="from")
    to: str
    path: tuple[str, ...] = ()
    avoid: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()

    @property
    def other_keys(self) -> Table:
        return self.model_extra or {}


class Topology(Section):
    version: Literal[1]
    routers: Annotated[tuple[Name, ...], Field(min_length=1, max_length=4000)]
    hosts: Annotated[tuple[Name, ...], Field(max_length=4000)] = ()
    ipv6: bool = False
    routing: Routing = Routing.NONE
    taps: bool = True
    ted: bool = True
    frr: str = ""
    config: Table = Field(default_factory=dict)
    interface: Table = Field(default_factory=dict)
    node: dict[str, NodeSpec] = Field(default_factory=dict)
    link: tuple[LinkSpec, ...] = ()
    route: tuple[RouteSpec, ...] = ()
    lsp: tuple[LspSpec, ...] = ()
    mesh: tuple[Table, ...] = ()


def built_in() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN.glob("*.toml"))}


def find(source: str | Path) -> Path:
    """The file itself, or else the built-in topology of that name."""
    path, known = Path(source), built_in()
    if path.is_file() or path.suffix or len(path.parts) != 1:
        return path
    if path.name not in known:
        raise TopologyError(f"{source}: is neither a file nor one of {', '.join(known)}")
    return known[path.name]


def merged(*tables: Mapping[str, Any]) -> Table:
    """Later tables win, key by key and at every depth. Lists of tables are joined."""
    result: Table = {}
    for table in tables:
        for key, new in table.items():
            match result.get(key), new:
                case {}, {}:
                    result[key] = merged(result[key], new)
                case [{}, *_] as first, [{}, *_]:
                    result[key] = [*first, *new]
                case _:
                    result[key] = new
    return result


def load(source: str | Path | Mapping[str, Any], **changes: Any) -> Topology:
    """Read a file, a built-in name, TOML text or its tables, with `changes` merged over it."""
    name = "topology"
    if isinstance(source, Mapping):
        tables = source
    elif isinstance(source, str) and "\n" in source:
        tables = loader.parse(source, name)
    else:
        name = str(find(source))
        tables = loader.read(Path(name))
    return loader.validate(merged(tables, changes), Topology, name)
