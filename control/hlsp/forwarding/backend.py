"""What the daemon asks of a back end.

A back end runs on the daemon's event loop. It follows the host's interfaces and neighbours by
itself, so the LFIB speaks only of interface names and IP addresses.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from msgspec import Struct, field

from hlsp.errors import HlspError
from hlsp.mpls.entries import Changes, Tables
from hlsp.net import Prefix

if TYPE_CHECKING:
    from hlsp.config.router import RouterConfig

ROUTE_PROTOCOL = 107  # marks hlsp's own kernel routes and rules; unassigned in rtnetlink.h


class BackendError(HlspError):
    """The machine cannot forward as configured."""


class Traffic(Struct, frozen=True):
    packets: int = 0
    bytes: int = 0


class Counters(Struct):
    """A back end leaves out what it cannot count."""

    labels: dict[int, Traffic] = field(default_factory=dict)
    prefixes: dict[Prefix, Traffic] = field(default_factory=dict)
    drops: dict[str, int] = field(default_factory=dict)
    punts: dict[str, int] = field(default_factory=dict)


class Backend(Protocol):
    async def start(self) -> Tables:
        """Begin forwarding, and return what an earlier daemon left, which forwards on unbroken."""

    def configure(self, config: RouterConfig) -> None:
        """Follow a reloaded configuration."""

    def apply(self, changes: Changes) -> None:
        """Write the batch before returning, in an order that loses no packet."""

    def read(self) -> Tables:
        """Read the tables back from the kernel."""

    def counters(self) -> Counters: ...

    async def stop(self, *, keep_forwarding: bool) -> None:
        """Remove everything that was installed, or leave it for the next daemon."""
