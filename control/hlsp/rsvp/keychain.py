"""Which of the configured keys sign, and which verify, for a neighbour at a time (RFC 2747, 5)."""

import hmac
import logging
import math
from collections.abc import Sequence
from functools import lru_cache

from hlsp.config.keys import KeyConfig
from hlsp.net import Address

log = logging.getLogger(__name__)


class Key:
    def __init__(self, config: KeyConfig) -> None:
        self.id = config.id
        self.start = config.start.timestamp() if config.start else -math.inf
        self.end = config.end.timestamp() if config.end else math.inf
        self._config = config
        self._hmac = hmac.new(
            config.secret.get_secret_value().encode(),
            digestmod=config.algorithm.removeprefix("hmac-"),
        )
        self.digest_size = self._hmac.digest_size

    def digest(self, data: bytes) -> bytes:
        state = self._hmac.copy()
        state.update(data)
        return state.digest()

    def closeness(self, neighbor: Address, interface: str | None) -> tuple[int, bool] | None:
        """How narrowly this key names the neighbour, or None if it is not for that one."""
        prefixes, interfaces = self._config.neighbors, self._config.interfaces
        length = max((prefix.length for prefix in prefixes if neighbor in prefix), default=-1)
        if (prefixes and length < 0) or (interfaces and interface not in interfaces):
            return None
        return length, bool(interfaces)


class Keychain:
    """Times are seconds since 1970."""

    def __init__(self, configs: Sequence[KeyConfig]) -> None:
        self._keys = [Key(config) for config in configs]
        self._overdue: set[Key] = set()
        self._scope = lru_cache(maxsize=4096)(self._closest)

    def accepted(self, neighbor: Address, interface: str | None, time: float) -> list[Key]:
        """Empty only where no key is configured: lifetimes never leave a neighbour open (5.3)."""
        keys = self._scope(neighbor, interface) if self._keys else []
        live = [key for key in keys if key.start <= time < key.end]
        if live or not keys:
            return live
        expired = [key for key in keys if key.end <= time]
        key = max(expired, key=lambda k: k.end) if expired else min(keys, key=lambda k: k.start)
        if key not in self._overdue:
            self._overdue.add(key)
            state = "has expired" if expired else "has not started"
            log.warning("RSVP key %d %s, and is used because no other is valid", key.id, state)
        return [key]

    def signing(self, neighbor: Address, interface: str | None, time: float) -> Key | None:
        """A newer key takes over halfway through the overlap, when every clock accepts it (5.1)."""
        chosen = None
        for key in sorted(self.accepted(neighbor, interface, time), key=lambda k: k.start):
            if chosen is None or (key.start > chosen.start and _has_taken_over(key, chosen, time)):
                chosen = key
        return chosen

    def _closest(self, neighbor: Address, interface: str | None) -> list[Key]:
        ranks = {key: rank for key in self._keys if (rank := key.closeness(neighbor, interface))}
        best = max(ranks.values(), default=None)
        return [key for key, rank in ranks.items() if rank == best]


def _has_taken_over(new: Key, old: Key, time: float) -> bool:
    return old.end == math.inf or time >= (new.start + old.end) / 2
