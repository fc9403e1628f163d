"""Keeps the `[[static]]` entries in the LFIB, each by those of its next hops that are up."""

import logging
from collections.abc import Mapping

from hlsp.config.router import RouterConfig
from hlsp.config.static import NextHopConfig, StaticConfig
from hlsp.daemon.context import Context
from hlsp.daemon.service import Service
from hlsp.errors import HlspError
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner
from hlsp.mpls.lfib import LfibError
from hlsp.net import Address, Interface, Prefix

log = logging.getLogger(__name__)

Key = int | Prefix


class StaticService(Service):
    name = "static"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._wanted: dict[Key, StaticConfig] = {}
        self._down: dict[Key, str] = {}  # why an entry is not in the LFIB
        self._neighbors: dict[tuple[Address, str | None], Neighbor | str] = {}

    async def start(self) -> None:
        self.configure(self.context.config)
        self.context.host.interfaces.changed.subscribe(self._follow_interface)

    def check(self, config: RouterConfig) -> None:
        owners = self.context.lfib.labels.owners
        for static in config.static:
            if static.in_label is not None:
                owner = owners.get(static.in_label, Owner.STATIC)
                if owner not in (Owner.STATIC, Owner.STALE):
                    raise HlspError(
                        f"static {static}: is in use by {owner}; "
                        f"choose one outside {config.labels.first} to {config.labels.last}"
                    )

    def configure(self, config: RouterConfig) -> None:
        labels = self.context.lfib.labels
        wanted = {static.key: static for static in config.static}
        for key in self._wanted.keys() - wanted.keys():
            self._write(key, None)
            self._down.pop(key, None)
            if isinstance(key, int):
                labels.release(key, self.context.now())
            log.info("%s is removed", self._wanted.pop(key))
        for key, static in wanted.items():
            if self._wanted.get(key) != static:
                if isinstance(key, int):
                    labels.claim(key, Owner.STATIC)
                self._wanted[key] = static
                self._install(static)

    async def stop(self, *, keep_forwarding: bool) -> None:
        self.context.host.interfaces.changed.unsubscribe(self._follow_interface)

    def status(self) -> Mapping[str, int]:
        return {"entries_up": len(self._wanted) - len(self._down), "entries_down": len(self._down)}

    def _follow_interface(self, old: Interface | None, new: Interface | None) -> None:
        before = self._neighbors
        self._neighbors = {hop: self._find(*hop) for hop in before}
        if self._neighbors == before:
            return
        for static in self._wanted.values():
            try:
                self._install(static)
            except LfibError as error:
                self._take_down(static, str(error))
        self.context.commit()

    def _install(self, static: StaticConfig) -> None:
        found = [(hop, self._neighbor(hop)) for hop in static.hops]
        nhlfes = tuple(
            Nhlfe(hop.out_labels, neighbor, weight=hop.weight)
            for hop, neighbor in found
            if isinstance(neighbor, Neighbor)
        )
        if found and not nhlfes:
            self._take_down(static, "; ".join(str(reason) for _, reason in found))
            return
        self._write(static.key, Entry(nhlfes, Owner.STATIC))
        if self._down.pop(static.key, None):
            log.info("%s is up: its next hop is reachable", static)

    def _take_down(self, static: StaticConfig, reason: str) -> None:
        self._write(static.key, None)
        if self._down.get(static.key) != reason:
            self._down[static.key] = reason
            log.warning("%s is down: %s", static, reason)

    def _write(self, key: Key, entry: Entry | None) -> None:
        if isinstance(key, int):
            self.context.lfib.set_label(key, entry)
        elif entry is None:
            self.context.lfib.unbind(key, Owner.STATIC)
        else:
            self.context.lfib.bind(key, entry)

    def _neighbor(self, hop: NextHopConfig) -> Neighbor | str:
        key = hop.via, hop.interface
        if key not in self._neighbors:
            self._neighbors[key] = self._find(*key)
        return self._neighbors[key]

    def _find(self, via: Address, name: str | None) -> Neighbor | str:
        """The neighbour, or why it cannot be used."""
        interfaces = self.context.host.interfaces
        if not via.is_link_local and interfaces.is_local(via):
            return f"{via} is this router's own address"
        interface = interfaces.facing(via) if name is None else interfaces.get(name)
        if interface is None:
            return (
                f"{via} is on no interface's subnet" if name is None else f"{name} does not exist"
            )
        return Neighbor(interface.name, via) if interface.up else f"{interface.name} is down"
