"""`[forwarding]`: the size of the tables, and what happens to TTL and traffic class."""

from typing import Annotated

from pydantic import Field

from hlsp.config.values import Keyword, Section

CODE_POINTS = 64

Dscp = Annotated[int, Field(ge=0, lt=CODE_POINTS)]
TrafficClass = Annotated[int, Field(ge=0, le=7, strict=True)]


class TtlModel(Keyword):
    """RFC 3443."""

    UNIFORM = "uniform"
    PIPE = "pipe"


class XdpMode(Keyword):
    AUTO = "auto"  # native where the driver has it, and otherwise generic, with a warning
    NATIVE = "native"
    GENERIC = "generic"


class ForwardingConfig(Section):
    prefixes: Annotated[int, Field(ge=1, le=1 << 22, strict=True)] = 1 << 17
    links: Annotated[int, Field(ge=1, le=1 << 18, strict=True)] = 1 << 14
    ttl_model: TtlModel = TtlModel.UNIFORM
    traffic_class: dict[Dscp, TrafficClass] = Field(default_factory=dict)
    punt_rate: Annotated[int, Field(ge=1, le=1_000_000, strict=True)] = 1000  # for each cause
    xdp_mode: XdpMode = XdpMode.AUTO

    @property
    def traffic_classes(self) -> list[int]:
        """The class of each code point: its top three bits, unless it is listed."""
        return [self.traffic_class.get(dscp, dscp >> 3) for dscp in range(CODE_POINTS)]
