"""Keeps one IGP instance's TE database in step with an ospfd, across that ospfd's restarts."""

import asyncio
import logging
import math
import os
import random
import time
from collections import Counter
from contextlib import suppress

from hlsp.config.te import Ospf
from hlsp.errors import HlspError
from hlsp.host import ospfd
from hlsp.te.database import LinkKey, Source, Ted, TeLink
from hlsp.te.flooding import ECHO_TIME, INSTANCES, Announcer, Lsdb
from hlsp.te.lsa import Lsa, LsaError, LsaId

log = logging.getLogger(__name__)

RETRY = 1.0
SETTLE = 0.1  # gathers a burst, and hides the deletion that comes before each update
RELEARN = 60.0  # for a restarted ospfd to form its adjacencies, with the default timers


class OspfInstance:
    def __init__(self, ted: Ted, config: Ospf, counters: Counter[str]) -> None:
        self.config = config
        self.problem: str | None = "not connected yet"
        self._ted = ted
        self._counters = counters
        self._wake = asyncio.Event()
        self._learnt: dict[LinkKey, TeLink] = {}

    def wake(self) -> None:
        """The router's announced links may have changed."""
        self._wake.set()

    async def run(self) -> None:
        while True:
            try:
                await self._serve()
            except* (OSError, EOFError, HlspError) as errors:
                self._report(_cause(errors.exceptions[0]))
            await asyncio.sleep(RETRY)

    async def _serve(self) -> None:
        config = self.config
        async with ospfd.connect(config.address, config.port, config.area) as server:
            await server.subscribe(config.opaque_type)
            self._counters["ospf_connections"] += 1
            announcer = Announcer(
                self._ted.router_id, config.update_interval, random.randrange(INSTANCES)
            )
            lsdb, heard = Lsdb(config.opaque_type), asyncio.Event()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._listen(server, lsdb, heard))
                tasks.create_task(self._learn(lsdb, heard))
                tasks.create_task(self._announce(server, announcer, lsdb))

    async def _listen(self, server: ospfd.Ospfd, lsdb: Lsdb, heard: asyncio.Event) -> None:
        while True:
            try:
                match await server.next_change():
                    case ospfd.ReachChange(found, lost):
                        lsdb.reach(found, lost)
                    case ospfd.LsaChange(lsa, deleted=True):
                        lsdb.delete(lsa.id)
                    case ospfd.LsaChange(lsa, own=own):
                        self._counters["lsas_received"] += 1
                        lsdb.update(lsa, own=own)
            except LsaError as error:
                self._counters["lsas_malformed"] += 1
                log.debug("IGP instance %d: ignored an LSA: %s", self._ted.instance, error)
            heard.set()

    async def _learn(self, lsdb: Lsdb, heard: asyncio.Event) -> None:
        """What the last connection taught stands until this one has had time to teach it again."""
        stale, until = dict(self._learnt), time.monotonic() + RELEARN
        while True:
            await _wait(heard, until if stale else math.inf)
            fresh = {link.key: link for link in lsdb.links()}
            keep = stale.keys() - fresh.keys() if time.monotonic() < until else ()
            stale = {key: stale[key] for key in keep}
            self._learnt = stale | fresh
            self._ted.learn(Source.OSPF, self._learnt.values())

    async def _announce(self, server: ospfd.Ospfd, announcer: Announcer, lsdb: Lsdb) -> None:
        while True:
            announcer.confirm(lsdb.own_instances(), time.monotonic())
            refusal = None
            for instance, body in announcer.due(self._ted.announced, time.monotonic()):
                try:
                    await self._send(server, instance, body)
                except ospfd.RefusedError as error:
                    announcer.refused(instance)
                    refusal = str(error)
            self._report(refusal)
            again = time.monotonic() + (RETRY if refusal else ECHO_TIME)
            await _wait(self._wake, min(again, announcer.next_deadline))

    async def _send(self, server: ospfd.Ospfd, instance: int, body: bytes | None) -> None:
        id_ = LsaId(self._ted.router_id, self.config.opaque_type, instance)
        if body is None:
            with suppress(ospfd.RefusedError):  # it is gone already
                await server.flush(id_)
            self._counters["lsas_withdrawn"] += 1
        else:
            await server.originate(Lsa(id_, body))
            self._counters["lsas_originated"] += 1

    def _report(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            log.log(
                logging.WARNING if problem else logging.INFO,
                "IGP instance %d: ospfd at %s: %s",
                self._ted.instance,
                self.config.address,
                problem or "up",
            )


async def _wait(event: asyncio.Event, deadline: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout_at(None if deadline == math.inf else deadline):
            await event.wait()
    await asyncio.sleep(SETTLE)
    event.clear()


def _cause(error: BaseException) -> str:
    match error:
        case ConnectionRefusedError():
            return "it refuses the connection; is it running, with the option -a?"
        case TimeoutError():
            return f"it gave no answer in {ospfd.TIMEOUT:g} s"
        case EOFError():
            return "it closed the connection"
        case OSError(errno=int(code)):
            return os.strerror(code)
    return str(error)
