"""Finds the IP routes that are more specific than a labelled prefix, and so win over it."""

from collections import Counter
from collections.abc import Mapping

from sortedcontainers import SortedSet

from hlsp.net import ADDRESS_BITS, Prefix


class Precedence:
    """`routes` is the kernel's table, as it changes. Only aggregates cost anything here."""

    def __init__(self, routes: Mapping[Prefix, object]) -> None:
        self._routes = routes
        self._sorted: SortedSet[Prefix] = SortedSet()  # the routes, while there is an aggregate
        self._aggregates: set[Prefix] = set()
        self._lengths: Counter[tuple[int, int]] = Counter()

    def wins(self, prefix: Prefix) -> bool:
        """Whether there is a route to `prefix`, beneath a labelled one."""
        return prefix in self._routes and any(
            prefix.shortened(length) in self._aggregates
            for version, length in self._lengths
            if version == prefix.version and length < prefix.length
        )

    def label(self, prefix: Prefix, *, labelled: bool) -> list[Prefix]:
        """Note that a prefix is labelled or is not. Returns the routes that this may affect."""
        is_host = prefix.length == ADDRESS_BITS[prefix.version]
        if is_host or labelled == (prefix in self._aggregates):
            return []
        if not self._aggregates:
            self._sorted = SortedSet(self._routes)
        kind = prefix.version, prefix.length
        if labelled:
            self._aggregates.add(prefix)
            self._lengths[kind] += 1
        else:
            self._aggregates.remove(prefix)
            self._lengths[kind] -= 1
            if not self._lengths[kind]:
                del self._lengths[kind]
        end = prefix.network + (1 << ADDRESS_BITS[prefix.version] - prefix.length)
        return list(self._sorted.irange(prefix, Prefix(prefix.version, end, 0), (False, False)))

    def follow(self, changed: Mapping[Prefix, object]) -> list[Prefix]:
        """Note routes that came or went. Returns those that may matter."""
        if not self._aggregates:
            return []
        for prefix, route in changed.items():
            if route is None:
                self._sorted.discard(prefix)
            else:
                self._sorted.add(prefix)
        return list(changed)
