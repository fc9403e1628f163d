"""The maps that lead from a prefix, or from a label beyond the array, to its slot."""

from collections.abc import Iterator
from itertools import compress, count

from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import U32, VALUE_BITS
from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.net import Prefix

Key = int | Prefix

_REGION_BITS = 16
_MOST_PROBES = 32
_MULTIPLIER, _WORD = 0x9E3779B97F4A7C15, (1 << 64) - 1
_REMOVED = 1  # a word with no key, which look-ups pass over
_FULL = "the prefix table is full; raise `prefixes` in [forwarding]"


def read_index(forwarder: Forwarder) -> Iterator[tuple[Key, int]]:
    high_labels = forwarder.maps["high_labels"].memory().cast("I")
    for label in compress(count(), high_labels):
        yield label, high_labels[label]
    for word in filter(None, forwarder.maps["slots"].memory().cast("Q")):
        key, value = divmod(word, 1 << VALUE_BITS)
        if size := key & -key:
            yield Prefix(4, (key ^ size) >> 1, 33 - size.bit_length()), value
    for raw, slot in forwarder.maps["ipv6_slots"].items():
        yield Prefix(6, int.from_bytes(raw[4:]), U32.unpack(raw[:4])[0]), U32.unpack(slot)[0]


class HashTable:
    """The writer of dataplane/index.h's table. No word ever moves, so no packet can miss one."""

    def __init__(self, words: memoryview) -> None:
        self._words = words
        self._mask = len(words) - 1
        self._shift = 64 - self._mask.bit_length()
        self._places: dict[int, int] = {}

    def put(self, key: int, value: int) -> bool:
        """Returns whether the key is new."""
        is_new = key not in self._places
        if is_new:
            self._places[key] = self._free_place(key)
        self._words[self._places[key]] = key << VALUE_BITS | value
        return is_new

    def remove(self, key: int) -> bool:
        """Returns whether the key was there."""
        words, place = self._words, self._places.pop(key, None)
        if place is None:
            return False
        words[place] = _REMOVED
        while words[place] == _REMOVED and not words[place + 1 & self._mask]:
            words[place] = 0  # no look-up has anything to find beyond it
            place = place - 1 & self._mask
        return True

    def _free_place(self, key: int) -> int:
        if len(self._places) <= self._mask // 2:
            first = (key * _MULTIPLIER & _WORD) >> self._shift
            for probe in range(first, first + _MOST_PROBES):
                if self._words[probe & self._mask] <= _REMOVED:
                    return probe & self._mask
        raise TableFullError(_FULL)


class Index:
    def __init__(self, forwarder: Forwarder) -> None:
        self._hashed = HashTable(forwarder.maps["slots"].memory().cast("Q"))
        self._high_labels = forwarder.maps["high_labels"].memory().cast("I")
        self._trie = forwarder.maps["ipv6_slots"]
        self._lengths = forwarder.maps["lengths"].memory().cast("Q")
        # How many prefixes of each length, where that is longer than a region's, each region has.
        self._long: dict[int, int] = {}

    def set(self, key: Key, value: int | None) -> None:
        if isinstance(key, int):
            self._high_labels[key] = value or 0
        elif key.version == 4:
            hashed = key.network << 1 | 1 << 32 - key.length
            if self._hashed.remove(hashed) if value is None else self._hashed.put(hashed, value):
                self._mark(key, -1 if value is None else 1)
        elif value is None:
            self._trie.delete(U32.pack(key.length) + key.network.to_bytes(16))
        else:
            try:
                self._trie.put(U32.pack(key.length) + key.network.to_bytes(16), U32.pack(value))
            except OSError:
                raise TableFullError(_FULL) from None

    def _mark(self, prefix: Prefix, change: int) -> None:
        """Keep `lengths` saying where a prefix of this length is worth trying."""
        first, bit = prefix.network >> _REGION_BITS, 1 << 32 - prefix.length
        lengths, is_used = self._lengths, change > 0
        if prefix.length > _REGION_BITS:
            place = first << 8 | prefix.length
            users = self._long[place] = self._long.get(place, 0) + change
            if users > is_used:  # it was in use, and still is
                return
            if not users:
                del self._long[place]
        for region in range(first, first + max(1, bit >> _REGION_BITS)):
            lengths[region] = lengths[region] | bit if is_used else lengths[region] & ~bit
