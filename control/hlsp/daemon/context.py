"""What the services share."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Coroutine, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from hlsp.config.router import RouterConfig
from hlsp.daemon.state import StateDirectory
from hlsp.events import Event
from hlsp.forwarding.backend import Backend
from hlsp.host.machine import Host
from hlsp.mpls.entries import Changes
from hlsp.mpls.lfib import Lfib

if TYPE_CHECKING:
    from hlsp.daemon.service import Service

log = logging.getLogger(__name__)

S = TypeVar("S", bound="Service")


class Context:
    def __init__(
        self, config: RouterConfig, lfib: Lfib, host: Host, backend: Backend, state: StateDirectory
    ) -> None:
        self.config = config
        self.lfib = lfib
        self.host = host
        self.routes = host.routes
        self.frames = host.frames
        self.backend = backend
        self.state = state
        self.services: list[Service] = []
        self.counters: dict[str, Mapping[str, int]] = {"frames": host.frames.drops}  # no service's
        self.restarted = False  # whether an earlier daemon's entries were found forwarding
        self.committed: Event[[Changes]] = Event()
        self._tasks: set[asyncio.Task[None]] = set()

    now = staticmethod(time.monotonic)  # the event loop's clock

    def service(self, kind: type[S]) -> S:
        """Another service, to call or to subscribe to. All of them exist by `start`."""
        return next(service for service in self.services if isinstance(service, kind))

    def commit(self) -> None:
        """Write the LFIB's changes. Call it before sending: a label is installed, then told."""
        if changes := self.lfib.take_changes():
            self.backend.apply(changes)
            self.committed.emit(changes)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `work` until it ends or the daemon stops. If it fails, that is logged."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception() is not None:
            log.error("internal error in a task", exc_info=task.exception())
