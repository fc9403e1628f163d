"""Decides when the kernel's routes are read back: soon after a disturbance, and now and then."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from hlsp.forwarding.kernel import messages
from hlsp.host import netlink

log = logging.getLogger(__name__)

SETTLE = 0.05
INTERVAL = 30.0  # for what changes without a word, such as a sysctl
# A large table is read less often: so many times as long as the last audit took must pass.
REST_IF_DISTURBED, REST_OTHERWISE = 3, 50


class Auditor:
    def __init__(self, audit: Callable[[], Awaitable[None]]) -> None:
        self._audit = audit
        self._disturbed = asyncio.Event()
        self._monitor = netlink.Monitor(messages.GROUPS, self._notice, self.soon)
        self._task: asyncio.Task[None] | None = None

    def begin(self) -> bool:
        """Returns False if it had begun already."""
        if self._task is not None:
            return False
        self._task = asyncio.create_task(self._run())
        return True

    def soon(self) -> None:
        self._disturbed.set()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """The kernel's news of hlsp's own writes is no disturbance."""
        self._monitor.poll()
        yield
        self._monitor.discard()

    def close(self) -> None:
        self._monitor.close()
        if self._task is not None:
            self._task.cancel()

    def _notice(self, news: list[netlink.Message]) -> None:
        if any(messages.concerns_hlsp(body) for _, _, body in news):
            self.soon()

    async def _run(self) -> None:
        took = 0.0
        while True:
            await asyncio.sleep(took * REST_IF_DISTURBED)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(INTERVAL, took * REST_OTHERWISE)):
                    await self._disturbed.wait()
            await asyncio.sleep(SETTLE)
            self._disturbed.clear()
            began = time.thread_time()
            try:
                await self._audit()
            except Exception:
                log.exception("the kernel's routes could not be checked")
            took = time.thread_time() - began
