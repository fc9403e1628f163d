"""Entries for which the tables had no room. Each is written once there is."""

import logging
import time

from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.mpls.entries import Changes, Entry
from hlsp.net import Prefix

log = logging.getLogger(__name__)

QUIET = 10.0  # seconds between complaints


class Refusals:
    def __init__(self) -> None:
        self._waiting: dict[int | Prefix, Entry] = {}
        self._quiet_until = 0.0

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, key: int | Prefix, entry: Entry, error: TableFullError) -> None:
        self._waiting[key] = entry
        self.complain(f"label {key}" if isinstance(key, int) else f"prefix {key}", error)

    def complain(self, what: str, error: TableFullError) -> None:
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + QUIET
            log.error("%s is not installed: %s; `hlsp verify` lists all such entries", what, error)

    def supersede(self, changes: Changes) -> None:
        if self._waiting:
            for key in changes.labels.keys() | changes.prefixes.keys():
                self._waiting.pop(key, None)

    def take(self) -> Changes:
        waiting, self._waiting = self._waiting, {}
        return Changes(
            labels={key: entry for key, entry in waiting.items() if isinstance(key, int)},
            prefixes={key: entry for key, entry in waiting.items() if isinstance(key, Prefix)},
        )
