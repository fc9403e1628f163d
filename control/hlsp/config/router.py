"""The whole configuration of one router, and the checks that span its sections."""

from collections import Counter
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from hlsp.client import DEFAULT_SOCKET
from hlsp.config.daemon import (
    ControlConfig,
    Dataplane,
    LabelsConfig,
    LogLevel,
    MetricsConfig,
    RestartConfig,
)
from hlsp.config.forwarding import ForwardingConfig
from hlsp.config.interface import InterfaceConfig
from hlsp.config.ldp import LdpConfig
from hlsp.config.loader import load
from hlsp.config.lsp import LspConfig, check_lsps
from hlsp.config.mesh import Mesh, check_meshes
from hlsp.config.oam import OamConfig
from hlsp.config.rsvp import LinkPolicy, RsvpConfig
from hlsp.config.static import StaticConfig
from hlsp.config.te import Igp, check_instances
from hlsp.config.values import FilePath, Ipv4, Section
from hlsp.te.mesh import mesh_lsps

MAX_SOCKET_PATH = 107


class RouterConfig(Section):
    router_id: Ipv4
    dataplane: Dataplane = Dataplane.XDP
    socket: FilePath = DEFAULT_SOCKET
    state_dir: FilePath = Path("/var/lib/hlsp")
    log_level: LogLevel = LogLevel.INFO

    interface: tuple[InterfaceConfig, ...] = ()
    static: tuple[StaticConfig, ...] = ()
    lsp: tuple[LspConfig, ...] = ()
    igp: tuple[Igp, ...] = ()
    mesh: tuple[Mesh, ...] = ()

    forwarding: ForwardingConfig = Field(default_factory=ForwardingConfig)
    rsvp: RsvpConfig = Field(default_factory=RsvpConfig)
    ldp: LdpConfig = Field(default_factory=LdpConfig)
    link_policy: LinkPolicy = Field(default_factory=LinkPolicy)
    oam: OamConfig = Field(default_factory=OamConfig)
    labels: LabelsConfig = Field(default_factory=LabelsConfig)
    restart: RestartConfig = Field(default_factory=RestartConfig)
    control: ControlConfig = Field(default_factory=ControlConfig)
    metrics: MetricsConfig = Field(default_factory=MetricsConfig)

    @field_validator("router_id")
    @classmethod
    def _is_unicast(cls, address: IPv4Address) -> IPv4Address:
        if address.is_unspecified or address.is_multicast or address.is_reserved:
            raise ValueError(f"{address} cannot be an address of this machine")
        return address

    @field_validator("socket")
    @classmethod
    def _fits_a_socket_address(cls, path: Path) -> Path:
        if len(bytes(path)) > MAX_SOCKET_PATH:
            raise ValueError(f"{path} is longer than the {MAX_SOCKET_PATH} bytes that Linux allows")
        return path

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _refuse_repeats(f'interface "{interface.name}"' for interface in self.interface)
        _refuse_repeats(f"static {entry}" for entry in self.static)
        check_instances(self.igp)
        check_meshes(self.mesh, self.router_id)
        check_lsps(self.lsp + mesh_lsps(self.mesh, self.router_id), self.router_id)
        return self

    def doubts(self) -> Iterator[str]:
        """What is valid, since a link may be taken away beneath an LSP, but is likely a slip."""
        lsps = self.lsp + mesh_lsps(self.mesh, self.router_id)
        own = {link.id for lsp in lsps for link in lsp.link}
        first, last = self.link_policy.id_pool
        for lsp in self.lsp:
            for number, hop in enumerate(lsp.path, 1):
                ours = hop.address == self.router_id
                if ours and hop.link and hop.link not in own and not first <= hop.link <= last:
                    lack = f"{hop.address} has no link {hop.link}"
                    yield f'lsp "{lsp.name}": hop {number} is {hop}, but {lack}'


def load_router(path: Path) -> RouterConfig:
    """Read the file, and check those that it names."""
    config = load(path, RouterConfig)
    for igp in config.igp:
        igp.read_links()
    return config


def _refuse_repeats(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name}: is listed {count} times")
