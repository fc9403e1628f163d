"""The daemon's own sections: `[labels]`, `[restart]`, `[control]` and `[metrics]`."""

from ipaddress import IPv4Address
from typing import Annotated, Self

from pydantic import Field, model_validator

from hlsp.config.values import IpAddress, Keyword, Seconds, Section
from hlsp.mpls.stack import FIRST_UNRESERVED, MAX_LABEL

Unreserved = Annotated[int, Field(ge=FIRST_UNRESERVED, le=MAX_LABEL, strict=True)]


class Dataplane(Keyword):
    XDP = "xdp"
    KERNEL = "kernel"


class LogLevel(Keyword):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LabelsConfig(Section):
    """The range from which RSVP and LDP draw."""

    first: Unreserved = 10_000
    last: Unreserved = (1 << 18) - 1

    @property
    def dynamic(self) -> range:
        return range(self.first, self.last + 1)

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.first > self.last:
            raise ValueError(f"first ({self.first}) is above last ({self.last})")
        return self


class RestartConfig(Section):
    hold: Seconds = 180.0  # the longest that an earlier daemon's entries forward unclaimed


class ControlConfig(Section):
    group: str | None = None  # its members may use the commands that only show


class MetricsConfig(Section):
    port: Annotated[int, Field(ge=1, le=0xFFFF, strict=True)] | None = None  # None is off
    address: IpAddress = IPv4Address("127.0.0.1")
    per_entry: bool = False  # a series for each label and prefix
