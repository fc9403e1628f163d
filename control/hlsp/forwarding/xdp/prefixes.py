"""Labelled prefixes, and the IP routes that win over them, in XDP's tables and the kernel's."""

from collections import ChainMap
from collections.abc import Iterable, Mapping

from hlsp.forwarding.precedence import Precedence
from hlsp.forwarding.xdp.fib import Fib
from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.forwarding.xdp.refusals import Refusals
from hlsp.forwarding.xdp.steering import THROW, Steering
from hlsp.mpls.entries import Entry
from hlsp.net import Prefix
from hlsp.routing import Route, RouteChanges, RouteKind

# Even a labelled default route takes none of these.
_SPECIAL = "0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/4 255.255.255.255/32"
_SPECIAL_V6 = "::/127 fe80::/10 ff00::/8"
_NEVER_LABELLED = dict.fromkeys(map(Prefix.parse, f"{_SPECIAL} {_SPECIAL_V6}".split()))


class Prefixes:
    """The kernel steers a prefix to XDP only while XDP has its entry."""

    def __init__(
        self, fib: Fib, steering: Steering, routes: Mapping[Prefix, Route], refusals: Refusals
    ) -> None:
        self._fib = fib
        self._steering = steering
        self._routes = routes
        self._refusals = refusals
        self._precedence = Precedence(ChainMap(routes, _NEVER_LABELLED))  # type: ignore[arg-type]
        self._own: set[Prefix] = set()
        self._exceptions: set[Prefix] = set()
        self.follow_routes(routes)

    def set(self, entries: Mapping[Prefix, Entry]) -> None:
        for prefix, entry in entries.items():
            if beneath := self._precedence.label(prefix, labelled=True):
                self._reconsider(beneath)
            try:
                self._steering.set(prefix, self._fib.set_prefix(prefix, entry))
            except TableFullError as error:
                self._refusals.add(prefix, entry, error)
                self._leave_to_kernel(prefix)
        self._steering.flush()

    def remove(self, prefixes: Iterable[Prefix]) -> None:
        prefixes = list(prefixes)
        for prefix in prefixes:
            self._leave_to_kernel(prefix)
        self._steering.flush()
        for prefix in prefixes:
            self._fib.remove(prefix)
        for prefix in prefixes:
            if beneath := self._precedence.label(prefix, labelled=False):
                self._reconsider(beneath)
        self._steering.flush()

    def follow_routes(self, changed: RouteChanges) -> None:
        own = {p for p, route in changed.items() if route and route.kind is RouteKind.LOCAL}
        moved = own.union(self._own.intersection(changed))
        self._own = self._own - moved | own
        self._reconsider(moved.union(self._precedence.follow(changed)))
        self._steering.flush()

    def steer_again(self) -> None:
        """An MTU has changed, or the local interface."""
        for prefix in list(self._steering.routes):
            self._steer(prefix)
        self._steering.flush()

    def _reconsider(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            if prefix in self._own or self._precedence.wins(prefix):
                try:
                    self._fib.set_exception(prefix, is_own=prefix in self._own)
                except TableFullError as error:
                    self._refusals.complain(f"the IP route to {prefix}", error)
                self._exceptions.add(prefix)
            elif prefix in self._exceptions:
                self._fib.remove_exception(prefix)
                self._exceptions.remove(prefix)
            else:
                continue
            self._steer(prefix)

    def _steer(self, prefix: Prefix) -> None:
        if prefix in self._fib:
            self._steering.set(prefix, self._fib.mtu(prefix))
        else:
            self._leave_to_kernel(prefix)

    def _leave_to_kernel(self, prefix: Prefix) -> None:
        if prefix in self._exceptions and prefix not in self._own:  # the local table comes first
            self._steering.set(prefix, THROW)
        else:
            self._steering.remove(prefix)
