"""Answers `show status`, `show lfib`, `show counters` and `verify` for the router as a whole."""

import asyncio
import os
from collections import Counter
from collections.abc import Iterator, Mapping

from hlsp.config.values import parse_prefix
from hlsp.daemon.context import Context
from hlsp.daemon.lfib_view import Difference, EntryView, differences, view
from hlsp.daemon.service import Command, Sample, Service
from hlsp.errors import HlspError
from hlsp.net import Prefix

CHUNK = 2000  # entries that are shown before the protocols have their turn


class StatusService(Service):
    name = "status"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._began = context.now()

    def commands(self) -> Mapping[str, Command]:
        return {
            "show status": self.show_status,
            "show lfib": self.show_lfib,
            "show counters": self.show_counters,
            "verify": self.verify,
        }

    def show_status(self) -> dict[str, object]:
        context = self.context
        return {
            "router_id": context.config.router_id,
            "dataplane": context.config.dataplane,
            "pid": os.getpid(),
            "uptime": round(context.now() - self._began, 1),
            "labels": len(context.lfib.ilm),
            "prefixes": len(context.lfib.ftn),
            "routes": len(context.routes.table),
            "interfaces": [
                {
                    "name": each.name,
                    "state": self._state(each.name),
                    "rsvp": each.rsvp,
                    "ldp": each.ldp,
                }
                for each in context.config.interface
            ],
            "services": {each.name: found for each in context.services if (found := each.status())},
        }

    async def show_lfib(
        self, label: int | None = None, prefix: str | None = None, owner: str | None = None
    ) -> list[EntryView]:
        """With `prefix`, the entries for it and for what lies beneath it."""
        lfib, counters = self.context.lfib, self.context.backend.counters()
        labels = sorted(lfib.ilm) if label is None else [label]
        prefixes = sorted(lfib.ftn) if prefix is None else self._beneath(prefix)
        if (label is None) != (prefix is None):
            labels, prefixes = ([], prefixes) if label is None else (labels, [])
        keys: list[int | Prefix] = [*labels, *prefixes]
        views = []
        for count, key in enumerate(keys, 1):
            if isinstance(key, int):
                entry, traffic = lfib.ilm.get(key), counters.labels.get(key)
            else:
                entry, traffic = lfib.ftn.get(key), counters.prefixes.get(key)
            if entry is not None and owner in (None, str(entry.owner)):
                views.append(view(lfib, key, entry, traffic))
            if count % CHUNK == 0:
                await asyncio.sleep(0)
        return views

    def show_counters(self) -> dict[str, dict[str, int]]:
        forwarding = self.context.backend.counters()
        return {"drops": forwarding.drops, "punts": forwarding.punts, **self._events()}

    def verify(self) -> list[Difference]:
        self.context.commit()
        return differences(self.context.lfib, self.context.backend.read())

    def metrics(self) -> Iterator[Sample]:
        context = self.context
        yield Sample("uptime_seconds", "Time since the daemon started", context.now() - self._began)
        yield Sample("routes", "IP routes read from the kernel", len(context.routes.table))
        for each in context.config.interface:
            up = self._state(each.name) == "up"
            yield Sample("interface_up", "Whether it has carrier", up, {"interface": each.name})
        for table, entries in (("ilm", context.lfib.ilm), ("ftn", context.lfib.ftn)):
            for owner, count in Counter(entry.owner for entry in entries.values()).items():
                labels = {"table": table, "owner": str(owner)}
                yield Sample("lfib_entries", "Entries in the LFIB", count, labels)
        for part, counts in self._events().items():
            for event, count in counts.items():
                labels = {"part": part, "event": event}
                yield Sample("events_total", "Messages, refusals and the like", count, labels)
        yield from self._forwarding_metrics()

    def _forwarding_metrics(self) -> Iterator[Sample]:
        counters = self.context.backend.counters()
        for reason, count in counters.drops.items():
            yield Sample("dropped_packets_total", "Packets dropped", count, {"reason": reason})
        for reason, count in counters.punts.items():
            yield Sample("punted_packets_total", "Packets sent up", count, {"reason": reason})
        if self.context.config.metrics.per_entry:
            for key, traffic in [*counters.labels.items(), *counters.prefixes.items()]:
                labels = {"entry": str(key)}
                yield Sample("entry_packets_total", "Packets by entry", traffic.packets, labels)
                yield Sample("entry_bytes_total", "Bytes by entry", traffic.bytes, labels)

    def _events(self) -> dict[str, dict[str, int]]:
        context = self.context
        parts = {service.name: service.counters() for service in context.services}
        parts |= {**context.counters, "netlink": {"route_overflows": context.routes.overflows}}
        return {part: dict(counts) for part, counts in parts.items() if counts}

    def _state(self, name: str) -> str:
        interface = self.context.host.interfaces.get(name)
        return "absent" if interface is None else "up" if interface.up else "down"

    def _beneath(self, text: str) -> list[Prefix]:
        try:
            return sorted(filter(parse_prefix(text).covers, self.context.lfib.ftn))
        except ValueError as error:
            raise HlspError(f"prefix: {error}") from None
