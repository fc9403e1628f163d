"""Removes what an earlier daemon left, once nobody is going to claim it."""

import asyncio
import logging
from collections.abc import Mapping

from hlsp.daemon.service import Service
from hlsp.mpls.entries import Owner

log = logging.getLogger(__name__)

POLL_INTERVAL = 0.1


class RecoveryService(Service):
    name = "restart"
    _swept = False

    async def start(self) -> None:
        if self.context.restarted:
            log.info("forwarding carried on: %d entries await a claim", self._count_stale())
            self.context.spawn(self._sweep_when_recovered())

    def status(self) -> Mapping[str, bool]:
        restarted = self.context.restarted
        return {"adopted": restarted, "recovering": restarted and not self._swept}

    async def _sweep_when_recovered(self) -> None:
        context = self.context
        began = context.now()
        while waiting := [service.name for service in context.services if service.recovering()]:
            if context.now() - began >= context.config.restart.hold:
                log.warning("the restart hold ran out before %s recovered", " and ".join(waiting))
                break
            await asyncio.sleep(POLL_INTERVAL)
        stale = self._count_stale()
        context.lfib.sweep(context.now())
        context.commit()
        self._swept = True
        log.info("recovery is over: %d stale entries are removed", stale)

    def _count_stale(self) -> int:
        lfib = self.context.lfib
        return sum(entry.owner is Owner.STALE for entry in [*lfib.ilm.values(), *lfib.ftn.values()])
