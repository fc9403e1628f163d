"""What the daemon asks of each of its parts: static entries, RSVP, LDP, TE and OAM."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, ClassVar

from msgspec import Struct

from hlsp.config.router import RouterConfig

if TYPE_CHECKING:
    from hlsp.daemon.context import Context

Command = Callable[..., object]


class Sample(Struct, frozen=True):
    """One value for Prometheus. `name` gains "hlsp_", and is a counter if it ends in "_total"."""

    name: str
    help: str
    value: float
    labels: Mapping[str, str] = {}


class Service:
    """Every service is built before any starts. They start in order, and stop in reverse."""

    name: ClassVar[str]

    def __init__(self, context: Context) -> None:
        self.context = context

    async def start(self) -> None:
        """Apply `context.config`. What an earlier daemon left is already in the LFIB, as stale."""

    def check(self, config: RouterConfig) -> None:
        """Raise HlspError if a reload to `config` must be refused. Change nothing."""

    def configure(self, config: RouterConfig) -> None:
        """Apply the differences, once every service's check has passed."""

    def recovering(self) -> bool:
        """Whether stale entries may yet be claimed. They are swept once no service says so."""
        return False

    async def stop(self, *, keep_forwarding: bool) -> None:
        """Close sockets. With `keep_forwarding`, tear nothing down and tell no neighbour."""

    def commands(self) -> Mapping[str, Command]:
        """Handlers for the control socket, by names such as "show lsp".

        A request's arguments are checked against the handler's annotations. The handler is a
        function, a coroutine, or an async generator that streams and is cancelled when its client
        leaves. It gives what msgspec can encode, and raises HlspError to refuse.
        """
        return {}

    def status(self) -> Mapping[str, int | str | bool]:
        """A few figures for `hlsp show status`."""
        return {}

    def counters(self) -> Mapping[str, int]:
        """Counts of events and refusals, for `hlsp show counters` and for Prometheus."""
        return {}

    def metrics(self) -> Iterable[Sample]:
        return ()
