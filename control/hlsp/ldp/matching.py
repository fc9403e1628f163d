"""Finds a FEC's route, and a route's FECs, by exact and by longest match (RFC 5283, 5)."""

from collections.abc import Iterable

from sortedcontainers import SortedList

from hlsp.config.ldp import NOTHING, PrefixList
from hlsp.net import ADDRESS_BITS, Prefix


class Matcher:
    """Indexes the FECs for which longest match is on, and the routes that could contain one."""

    def __init__(self) -> None:
        self._policy = NOTHING
        self._holders: dict[Prefix, int] = {}  # how many peers have a label for each FEC
        self._sorted: SortedList[Prefix] = SortedList()
        # For each IP version and count of host bits, fewest first: the routes by network bits.
        self._aggregates: dict[int, dict[int, dict[int, Prefix]]] = {4: {}, 6: {}}

    def configure(
        self, policy: PrefixList, routes: Iterable[Prefix], fecs: Iterable[Prefix]
    ) -> None:
        """`fecs` has each FEC once for every peer that has a label for it."""
        if policy == self._policy:
            return
        self._policy = policy
        self._holders, self._sorted, self._aggregates = {}, SortedList(), {4: {}, 6: {}}
        for prefix in routes:
            self.set_route(prefix, present=True)
        for fec in fecs:
            self.learn(fec)

    def learn(self, fec: Prefix) -> None:
        if self._policy.permits(fec):
            holders = self._holders[fec] = self._holders.get(fec, 0) + 1
            if holders == 1:
                self._sorted.add(fec)

    def forget(self, fec: Prefix) -> None:
        holders = self._holders.get(fec)
        if holders == 1:
            del self._holders[fec]
            self._sorted.remove(fec)
        elif holders:
            self._holders[fec] = holders - 1

    def set_route(self, prefix: Prefix, *, present: bool) -> Iterable[Prefix]:
        """Note a route. Returns the FECs beneath it, which are all that it can affect."""
        spare = ADDRESS_BITS[prefix.version] - prefix.length
        if not spare or self._policy == NOTHING:
            return ()
        tables = self._aggregates[prefix.version]
        if present:
            if spare not in tables:
                tables = dict(sorted([*tables.items(), (spare, {})]))
                self._aggregates[prefix.version] = tables
            tables[spare][prefix.network >> spare] = prefix
        elif spare in tables:
            tables[spare].pop(prefix.network >> spare, None)
            if not tables[spare]:
                del tables[spare]
        beyond = Prefix(prefix.version, prefix.network + (1 << spare), -1)
        return self._sorted.irange(prefix, beyond)

    def aggregate(self, fec: Prefix) -> Prefix | None:
        """The longest route that contains `fec` and is wider, if longest match is on for it."""
        if fec in self._holders:
            network, own = fec.network, ADDRESS_BITS[fec.version] - fec.length
            for spare, table in self._aggregates[fec.version].items():
                if spare > own and (prefix := table.get(network >> spare)) is not None:
                    return prefix
        return None


def is_routable(fec: Prefix) -> bool:
    """No label is bound to what must stay on its link or its machine (RFC 7552, 7.2)."""
    if fec.version == 4:
        first = fec.network >> 24
        return first != 127 and first < 224 and fec.network >> 16 != 0xA9FE
    return not any(special.covers(fec) for special in _UNROUTABLE_V6)


_UNROUTABLE_V6 = [Prefix.parse(text) for text in ("fe80::/10", "ff00::/8", "::ffff:0:0/96", "::1")]
