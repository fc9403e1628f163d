"""The maps that lead from a prefix, or from a label beyond the array, to its slot."""

from collections import Counter
from collections.abc import Iterator

from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import LABEL_KEY, U32, U64
from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.net import Prefix

Key = int | Prefix

_REGION_BITS = 16


def read_index(forwarder: Forwarder) -> Iterator[tuple[Key, int]]:
    for raw, value in forwarder.maps["slots"].items():
        (key,) = U64.unpack(raw)
        size = key & -key
        prefix = Prefix(4, (key ^ size) >> 1, 33 - size.bit_length())
        yield key ^ LABEL_KEY if key & LABEL_KEY else prefix, U32.unpack(value)[0]
    for raw, value in forwarder.maps["ipv6_slots"].items():
        yield Prefix(6, int.from_bytes(raw[4:]), U32.unpack(raw[:4])[0]), U32.unpack(value)[0]


class Index:
    def __init__(self, forwarder: Forwarder) -> None:
        self.values: dict[Key, int] = {}
        self._hashed = forwarder.maps["slots"]
        self._trie = forwarder.maps["ipv6_slots"]
        self._lengths = forwarder.maps["lengths"].memory().cast("Q")
        # How many prefixes of each length, where that is longer than a region's, each region has.
        self._long: Counter[tuple[int, int]] = Counter()

    def set(self, key: Key, value: int | None) -> None:
        old = self.values.get(key)
        if value == old:
            return
        if isinstance(key, int):
            table, raw = self._hashed, U64.pack(LABEL_KEY | key)
        elif key.version == 6:
            table, raw = self._trie, U32.pack(key.length) + key.network.to_bytes(16)
        else:
            table, raw = self._hashed, U64.pack(key.network << 1 | 1 << 32 - key.length)
            if old is None:
                self._mark(key, 1)
        if value is None:
            table.delete(raw)
            del self.values[key]
            self._forget(key)
            return
        try:
            table.put(raw, U32.pack(value))
        except OSError:
            if old is None:
                self._forget(key)
            raise TableFullError(
                "the prefix table is full; raise `prefixes` in [forwarding]"
            ) from None
        self.values[key] = value

    def _forget(self, key: Key) -> None:
        if isinstance(key, Prefix) and key.version == 4:
            self._mark(key, -1)

    def _mark(self, prefix: Prefix, change: int) -> None:
        """Keep `lengths` saying where a prefix of this length is worth trying."""
        first, bit = prefix.network >> _REGION_BITS, 1 << 32 - prefix.length
        lengths, is_used = self._lengths, change > 0
        if prefix.length > _REGION_BITS:
            place = first, prefix.length
            self._long[place] += change
            if not (is_used := self._long[place] > 0):
                del self._long[place]
        for region in range(first, first + max(1, bit >> _REGION_BITS)):
            lengths[region] = lengths[region] | bit if is_used else lengths[region] & ~bit
