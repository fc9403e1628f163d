"""The kernel back end: keeps the LFIB's entries in the kernel's routes, whatever disturbs them.

Every event only notes which keys and ports it may have changed; `_flush` then works out their
routes afresh. Making a port is itself an event, and may bring more changes while it is under way.
"""

import logging
from collections.abc import Mapping

from msgspec.structs import replace

from hlsp.config.forwarding import TtlModel
from hlsp.config.router import RouterConfig
from hlsp.forwarding import rules, sysctl
from hlsp.forwarding.backend import BackendError, Counters
from hlsp.forwarding.kernel import messages, settings
from hlsp.forwarding.kernel.auditor import Auditor
from hlsp.forwarding.kernel.expiry import Expiry
from hlsp.forwarding.kernel.ports import IP_ONLY_BACK, Ports
from hlsp.forwarding.kernel.routes import Hop, Key, Kind, Route
from hlsp.forwarding.kernel.table import RouteTable
from hlsp.forwarding.kernel.translate import Translator
from hlsp.forwarding.precedence import Precedence
from hlsp.forwarding.slow_path import SlowPath
from hlsp.host.machine import Host
from hlsp.mpls.entries import Changes, Entry, Link, Nhlfe, Owner, Port, Resolved, Tables
from hlsp.net import Address, Interface, Prefix
from hlsp.routing import RouteChanges

log = logging.getLogger(__name__)

_BY_LOOPBACK = Route((Hop(1),))  # which brings what lay beneath the label in again


class KernelBackend:
    def __init__(self, config: RouterConfig, host: Host) -> None:
        self._config = config
        self._host = host
        self._interfaces = host.interfaces
        self._links: dict[Link, Resolved] = {}
        self._entries: dict[Key, Entry] = {}
        self._users: dict[Link | str, set[Key]] = {}  # of each link, and of each port by name
        self._wanted_ports: dict[str, Port] = {}
        self._sources: dict[int, Address] = {}
        self._changed_keys: set[Key] = set()
        self._changed_ports: set[str] = set()
        self._flushing = False
        self._translator = Translator(host.interfaces, self._links)
        self._precedence = Precedence(host.routes.table)
        self._settings = settings.Settings()

    async def start(self) -> Tables:
        settings.require_modules()
        _check_labels(self._config)
        self._table = RouteTable()
        self._ports = Ports(self._interfaces, self._entries)
        is_first = rules.set_rules(present=True)
        self._settings.list_interfaces(self._listed(), adopting=not is_first)
        self._enforce()
        self._auditor = Auditor(self._audit)
        self._slow_path = SlowPath(self._host, self._config, self._entries)
        self._expiry = Expiry(self._interfaces, self._entries, self._slow_path)
        self._interfaces.changed.subscribe(self._follow_interface)
        self._host.routes.changed.subscribe(self._follow_routes)
        left = self._as_tables(self._table.wanted)
        self._adopted_ports = dict(left.ports)
        if not (left.labels or left.prefixes or left.ports):
            self.apply(Changes())
        return left

    def configure(self, config: RouterConfig) -> None:
        _check_labels(config)
        self._config = self._slow_path.config = config
        self._settings.list_interfaces(self._listed())
        self._enforce()

    def apply(self, changes: Changes) -> None:
        for link, resolved in changes.links.items():
            if resolved is None:
                self._links.pop(link, None)
            else:
                self._links[link] = resolved
        self._touch_links(changes.links)
        for label, entry in changes.labels.items():
            self._note(label, entry)
        for prefix, entry in changes.prefixes.items():
            self._note(prefix, entry)
            self._changed_keys.update(self._precedence.label(prefix, labelled=entry is not None))
        for name, port in changes.ports.items():
            if port is None:
                self._wanted_ports.pop(name, None)
            else:
                self._wanted_ports[name] = port
        self._changed_ports.update(changes.ports)
        self._changed_ports.update(
            name for name, pair in self._ports.pairs.items() if pair.label in changes.labels
        )
        if self._auditor.begin():  # the first batch holds all that was adopted; the rest may go
            private = {pair.label for pair in self._ports.pairs.values()}
            self._changed_keys.update(self._table.wanted.keys() - private)
        self._flush()

    def read(self) -> Tables:
        return self._as_tables(self._table.read())

    def counters(self) -> Counters:
        return Counters(drops=messages.drops(), punts={"ttl_expired": self._expiry.count})

    async def stop(self, *, keep_forwarding: bool) -> None:
        self._interfaces.changed.unsubscribe(self._follow_interface)
        self._host.routes.changed.unsubscribe(self._follow_routes)
        self._auditor.close()
        self._expiry.close()
        self._slow_path.close()
        if not keep_forwarding:
            self._flushing = True  # and so nothing more is written
            rules.set_rules(present=False)
            self._table.clear()
            self._settings.clear()
            self._ports.clear()

    def _note(self, key: Key, entry: Entry | None) -> None:
        self._changed_keys.add(key)
        if (old := self._entries.pop(key, None)) is not None:
            for used in _used_by(old):
                self._users[used].remove(key)
                if not self._users[used]:
                    del self._users[used]
        if entry is not None:
            self._entries[key] = entry
            for used in _used_by(entry):
                self._users.setdefault(used, set()).add(key)

    def _touch_links(self, links: Mapping[Link, object]) -> None:
        for link in links:
            self._changed_keys.update(self._users.get(link, ()))
        self._changed_ports.update(n for n, p in self._wanted_ports.items() if p.link in links)

    def _flush(self) -> None:
        if self._flushing:
            return
        self._flushing = True
        try:
            with self._auditor.writing():
                while self._changed_ports or self._changed_keys:
                    while self._changed_ports:
                        self._write_port(self._changed_ports.pop())
                    keys, self._changed_keys = self._changed_keys, set()
                    self._write_routes({key: self._route(key) for key in keys})
        finally:
            self._flushing = False

    def _write_routes(self, routes: Mapping[Key, Route | None]) -> None:
        """An exception to a wider prefix comes before that prefix, and goes after it."""
        for key in sorted(routes, key=lambda key: _urgency(key, routes[key])):
            if isinstance(key, int) and routes[key] is not None:
                self._settings.make_room(key)
            self._table.set(key, routes[key])

    def _route(self, key: Key) -> Route | None:
        entry = self._entries.get(key)
        if isinstance(key, int):
            return None if entry is None else self._label_route(entry)
        if entry is not None:
            return self._translator.prefix_route(key, entry, self._sources.get(key.version))
        return Route(kind=Kind.THROW) if self._precedence.wins(key) else None

    def _label_route(self, entry: Entry) -> Route | None:
        if entry.bottom_only:
            # The kernel pops a label whether or not it is the last, so it cannot be trusted to
            # pop this one towards a neighbour.
            labelled = self._translator.label_route(n for n in entry.nhlfes if n.labels)
            return labelled or Route((Hop(self._ports.ip_only()),))
        if entry.nhlfes:
            return self._translator.label_route(entry.nhlfes)
        pair = self._ports.pairs.get(entry.port or "")
        if pair is not None and (back := self._interfaces.get(pair.back)) and back.up:
            return Route((Hop(back.index),), keeps_ttl=True)
        return _BY_LOOPBACK

    def _write_port(self, name: str) -> None:
        port, pair = self._wanted_ports.get(name), self._ports.pairs.get(name)
        if port is not None and port is self._adopted_ports.get(name):
            return  # its labels are known only to its route, which carries on as it is
        self._changed_keys.update(self._users.get(name, ()))
        try:
            if pair is not None and (port is None or pair.label in self._entries):
                self._changed_keys.add(pair.label)
                self._ports.remove(name)
            if port is not None:
                route = self._translator.label_route([Nhlfe((), port.link)] if port.link else [])
                pair = self._ports.set(name, port, carrier=route is not None)
                self._write_routes({pair.label: route})
                self._changed_keys.discard(pair.label)
        except BackendError as error:
            log.error("the interface %s cannot be set up: %s", name, error)

    def _as_tables(self, held: Mapping[Key, Route]) -> Tables:
        tables = Tables()
        names = {interface.index: name for name, interface in self._interfaces.items()}
        private = {pair.label for pair in self._ports.pairs.values()}
        delivering = {pair.back: name for name, pair in self._ports.pairs.items()}
        for name, pair in self._ports.pairs.items():
            if pair.port is not None and name in self._interfaces:
                ways = self._translator.nhlfes(held.get(pair.label, Route()), names)
                tables.ports[name] = replace(pair.port, link=ways[0].link if ways else None)
        for key, route in held.items():
            if route.kind is not Kind.UNICAST or key in private:
                continue
            if key in self._entries and route == self._table.wanted.get(key):
                entry = self._translator.unfolded(self._entries[key])
            else:
                way_out = names.get(route.hops[0].index, "")
                nhlfes = self._translator.nhlfes(route, names)
                is_ip_only, port = way_out == IP_ONLY_BACK, delivering.get(way_out)
                if not (nhlfes or is_ip_only or port or route == _BY_LOOPBACK):
                    continue  # its interface has gone
                entry = Entry(nhlfes, Owner.STALE, bottom_only=is_ip_only, port=port)
            if isinstance(key, int):
                tables.labels[key] = entry
            else:
                tables.prefixes[key] = entry
        return tables

    def _listed(self) -> list[str]:
        return [interface.name for interface in self._config.interface]

    def _enforce(self) -> None:
        self._settings.enforce(uniform_ttl=self._config.forwarding.ttl_model is TtlModel.UNIFORM)
        sysctl.route_ipv6(self._interfaces, self._listed())
        rules.set_rules(present=True)
        self._choose_sources()

    def _choose_sources(self) -> None:
        sources = rules.sources(self._config.router_id, self._interfaces)
        if sources != self._sources:
            self._sources = sources
            self._changed_keys.update(key for key in self._entries if isinstance(key, Prefix))

    def _follow_routes(self, changed: RouteChanges) -> None:
        self._changed_keys.update(self._precedence.follow(changed))
        self._flush()

    def _follow_interface(self, old: Interface | None, new: Interface | None) -> None:
        name = (old or new or self._interfaces["lo"]).name
        if old is None or new is None or (old.up, old.mtu) != (new.up, new.mtu):
            self._settings.enforce_on(name)
            self._touch_links(
                {k: r for k, r in self._links.items() if r.neighbor.interface == name}
            )
        self._changed_ports.update(
            front for front, pair in self._ports.pairs.items() if name in (front, pair.back)
        )
        self._choose_sources()
        self._flush()
        self._auditor.soon()  # the kernel deletes routes in silence when an address goes

    async def _audit(self) -> None:
        self._enforce()
        self._changed_ports.update(self._wanted_ports)
        self._changed_keys.update(key for key, e in self._entries.items() if e.bottom_only)
        self._flush()
        await self._table.repair()


def _check_labels(config: RouterConfig) -> None:
    highest = max(config.labels.last, 0, *(static.in_label or 0 for static in config.static))
    if highest > settings.HIGHEST_LABEL:
        raise BackendError(
            f"the kernel has no room for the incoming label {highest}; "
            f"keep `in_label` and [labels] at or below {settings.HIGHEST_LABEL}"
        )


def _used_by(entry: Entry) -> set[Link | str]:
    return {entry.port} if entry.port else {nhlfe.link for nhlfe in entry.nhlfes}


def _urgency(key: Key, route: Route | None) -> tuple[bool, int]:
    length = key.length if isinstance(key, Prefix) else 0
    return (True, length) if route is None else (False, -length)
