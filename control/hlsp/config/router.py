"""The whole configuration of one router, and the checks that span its sections."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from hlsp.client import DEFAULT_SOCKET
from hlsp.config.daemon import (
    ControlConfig,
    Dataplane,
    LabelsConfig,
    LogLevel,
    MetricsConfig,
    RestartConfig,
)
from hlsp.config.interface import InterfaceConfig
from hlsp.config.mesh import Mesh, check_meshes
from hlsp.config.static import StaticConfig
from hlsp.config.te import Igp, check_instances
from hlsp.config.values import Ipv4, Section


class RouterConfig(Section):
    router_id: Ipv4
    dataplane: Dataplane = Dataplane.XDP
    socket: Path = DEFAULT_SOCKET
    state_dir: Path = Path("/var/lib/hlsp")
    log_level: LogLevel = LogLevel.INFO

    interface: tuple[InterfaceConfig, ...] = ()
    static: tuple[StaticConfig, ...] = ()
    igp: tuple[Igp, ...] = ()
    mesh: tuple[Mesh, ...] = ()

    labels: LabelsConfig = Field(default_factory=LabelsConfig)
    restart: RestartConfig = Field(default_factory=RestartConfig)
    control: ControlConfig = Field(default_factory=ControlConfig)
    metrics: MetricsConfig = Field(default_factory=MetricsConfig)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _refuse_repeats(f'interface "{interface.name}"' for interface in self.interface)
        _refuse_repeats(f"static {entry}" for entry in self.static)
        check_instances(self.igp)
        check_meshes(self.mesh, self.router_id)
        return self


def _refuse_repeats(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name}: is listed {count} times")
