"""Keeps the kernel's routes as hlsp wants them, and leaves others' routes alone."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import TypeVar

from hlsp.forwarding.kernel import messages
from hlsp.forwarding.kernel.routes import Key, Route, describe

log = logging.getLogger(__name__)

T = TypeVar("T")

CHUNK = 200  # routes that are checked before the protocols have their turn


class RouteTable:
    """It starts by wanting whatever an earlier daemon left."""

    def __init__(self) -> None:
        self._wanted = self.read()
        self._refused: dict[Key, str] = {}
        self._held = set(self._wanted)  # ours to replace or delete
        self._newer_than_dump: set[Key] | None = None  # during a repair

    @property
    def wanted(self) -> Mapping[Key, Route]:
        return self._wanted

    def read(self) -> dict[Key, Route]:
        return dict(map(messages.decode, messages.dump()))

    def set(self, key: Key, route: Route | None) -> None:
        if route == self._wanted.get(key):
            return
        if self._newer_than_dump is not None:
            self._newer_than_dump.add(key)
        if route is None:
            del self._wanted[key]
        else:
            self._wanted[key] = route
        self._write(key)

    async def repair(self) -> None:
        """Read everything back, and undo whatever was deleted, changed or added."""
        newer = self._newer_than_dump = set[Key]()
        held = dict([messages.decode(body) async for body in _paced(messages.dump())])
        repaired = []
        async for key in _paced(held.keys() | self._wanted.keys()):
            if key not in newer and held.get(key) != self._wanted.get(key):
                if key in held:
                    self._held.add(key)
                else:  # what is there now, if anything, is another program's
                    self._held.discard(key)
                if self._write(key):
                    repaired.append(key)
        self._newer_than_dump = None
        if repaired:
            log.warning(
                "kernel routes differed from the LFIB and are repaired: %s, and %d more",
                describe(repaired[0]),
                len(repaired) - 1,
            )

    def clear(self) -> None:
        for key in self.read():
            _delete(key)

    def _write(self, key: Key) -> bool:
        if (route := self._wanted.get(key)) is None:
            if key in self._held:
                _delete(key)
            self._held.discard(key)
        else:
            try:
                messages.write(key, route, replace=key in self._held)
            except OSError as error:
                self._note_refusal(key, error)
                return False
            self._held.add(key)
        self._refused.pop(key, None)
        return True

    def _note_refusal(self, key: Key, error: OSError) -> None:
        cause = str(error.strerror)
        if isinstance(error, FileExistsError):
            cause = "another program has a route for it, which hlsp leaves alone"
        if self._refused.get(key) != cause:
            self._refused[key] = cause
            log.error("%s is not installed: %s", describe(key), cause)


def _delete(key: Key) -> None:
    try:
        messages.delete(key)
    except OSError as error:  # it went with its interface
        log.debug("the route for %s was not deleted: %s", describe(key), error.strerror)


async def _paced(items: Iterable[T]) -> AsyncIterator[T]:
    for count, item in enumerate(items, 1):
        yield item
        if count % CHUNK == 0:
            await asyncio.sleep(0)
