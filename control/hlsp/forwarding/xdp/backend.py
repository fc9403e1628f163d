"""The XDP back end.

Every start loads a new program. If an earlier daemon left one forwarding, its entries and counters
are first copied into the new tables, and then each interface changes programs in one step. So a
restart, an upgrade and a change of table sizes are all the same, and none loses a packet.
"""

import asyncio
import logging

from msgspec.structs import replace

from hlsp.config.router import RouterConfig
from hlsp.forwarding import rules, sysctl
from hlsp.forwarding.backend import BackendError, Counters
from hlsp.forwarding.slow_path import SlowPath
from hlsp.forwarding.xdp import steering
from hlsp.forwarding.xdp.adjacencies import Adjacencies
from hlsp.forwarding.xdp.attachments import our_program, port_slots
from hlsp.forwarding.xdp.contents import Contents
from hlsp.forwarding.xdp.fib import Fib
from hlsp.forwarding.xdp.forwarder import Forwarder, LayoutError
from hlsp.forwarding.xdp.next_hops import Adjacency
from hlsp.forwarding.xdp.pairs import LOCAL, LOCAL_BACK, LOCAL_MTU
from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.forwarding.xdp.ports import Ports
from hlsp.forwarding.xdp.prefixes import Prefixes
from hlsp.forwarding.xdp.punts import Punts
from hlsp.forwarding.xdp.refusals import Refusals
from hlsp.forwarding.xdp.wiring import Wiring, check_listed
from hlsp.host.machine import Host
from hlsp.mpls.entries import Changes, Link, Neighbor, Nhlfe, Resolved, Tables
from hlsp.net import Interface

log = logging.getLogger(__name__)

RETRY_INTERVAL = 1.0  # for entries that found no room


class XdpBackend:
    def __init__(self, config: RouterConfig, host: Host) -> None:
        self._config = config
        self._host = host
        self._interfaces = host.interfaces
        self._refusals = Refusals()
        self._adopted: Tables | None = None  # until the LFIB has handed them back
        self._following: asyncio.Handle | None = None
        self._retrying: asyncio.Handle | None = None

    async def start(self) -> Tables:
        try:
            old = self._predecessor()
            check_listed(self._interfaces, self._listed)
            self.forwarder, relay = Forwarder.load(self._config)
        except PermissionError:
            raise BackendError("XDP needs root, or CAP_SYS_ADMIN; use sudo") from None
        mode = self._config.forwarding.xdp_mode
        self._wiring = Wiring(self.forwarder, relay, self._interfaces, mode)
        self._adjacencies = Adjacencies(self.forwarder, self._host, self._set_adjacency)
        self._fib = Fib(self.forwarder, self._adjacencies.hold, self._adjacencies.release)
        self._ports = Ports(self._fib, self._wiring, self._refusals)
        self._steering = steering.Steering()
        self._prefixes = Prefixes(
            self._fib, self._steering, self._host.routes.table, self._refusals
        )
        self._slow_path = SlowPath(self._host, self._config, self._fib)
        self._punts = Punts(self.forwarder, self._interfaces, self._slow_path)
        try:
            left = self._take_over(old)
        except BaseException:
            await self.stop(keep_forwarding=old is not None)
            raise
        self._interfaces.changed.subscribe(self._follow_interface)
        self._host.routes.changed.subscribe(self._prefixes.follow_routes)
        return left

    def configure(self, config: RouterConfig) -> None:
        self._config = self._slow_path.config = config
        self.forwarder.configure(config.forwarding)
        check_listed(self._interfaces, self._listed)
        self._wiring.set_listed(self._listed)
        self._follow_interfaces()

    def apply(self, changes: Changes) -> None:
        if self._adopted is not None:
            changes, self._adopted = _beyond(changes, self._adopted), None
        self._refusals.supersede(changes)
        self._write(changes)
        if self._ports.wire():
            self._adjacencies.refresh()

    def read(self) -> Tables:
        return self._read(self.forwarder, self._contents(self.forwarder))[0]

    def counters(self) -> Counters:
        outcomes = self.forwarder.outcomes
        return Counters(*self._fib.traffic(), outcomes("DROP"), outcomes("PUNT"))

    async def stop(self, *, keep_forwarding: bool) -> None:
        self._interfaces.changed.unsubscribe(self._follow_interface)
        self._host.routes.changed.unsubscribe(self._prefixes.follow_routes)
        for pending in filter(None, (self._following, self._retrying)):
            pending.cancel()
        self._punts.close()
        self._slow_path.close()
        self._adjacencies.close()
        if not keep_forwarding:
            rules.set_rules(present=False)
            self._steering.clear()
            self._wiring.remove_all()
        self._steering.close()

    @property
    def _listed(self) -> list[str]:
        return [interface.name for interface in self._config.interface]

    def _predecessor(self) -> Forwarder | None:
        back = self._interfaces.get(LOCAL_BACK)
        program = back and our_program(back.index)
        try:
            return Forwarder.found(program) if program else None
        except LayoutError as error:
            log.warning("the running XDP program is replaced by an empty one: %s", error)
            return None

    def _take_over(self, old: Forwarder | None) -> Tables:
        self._wiring.pairs.make(LOCAL, LOCAL_MTU)
        left = Tables() if old is None else self._copy(old)
        self._wiring.set_local()
        self._wiring.set_listed(self._listed)
        self._ports.doubt(self._wiring.pairs.ports())
        self._ports.wire()
        self._wiring.detach_unused()
        self._steering.routes |= dict.fromkeys(steering.installed())
        self._follow_interfaces()
        return left

    def _copy(self, old: Forwarder) -> Tables:
        contents = self._contents(old)
        left, ways_in = self._read(old, contents)
        self._adjacencies.inherit(contents.macs)
        links: dict[Link, Resolved | None] = {n: Resolved(n) for n in contents.neighbors()}
        self._write(Changes(links, dict(left.ports), dict(left.labels), dict(left.prefixes)))
        for name, nhlfe in ways_in.items():
            self._fib.set_port(name, nhlfe)
        self._adopted = left
        for key, traffic in contents.traffic():
            self._fib.set_traffic(key, traffic)
        self.forwarder.inherit_outcomes(old)
        return left

    def _contents(self, forwarder: Forwarder) -> Contents:
        return Contents(forwarder, {each.index: name for name, each in self._interfaces.items()})

    def _read(self, forwarder: Forwarder, contents: Contents) -> tuple[Tables, dict[str, Nhlfe]]:
        """The tables, and how each port enters its LSP, since a Port has no labels."""
        tables, ways_in, slots = contents.tables(), {}, port_slots(forwarder)
        for name, port in self._wiring.pairs.ports().items():
            slot = slots.get(self._interfaces[name].index)
            if entry := slot and contents.entry(slot):
                ways_in[name] = entry.nhlfes[0]
                port = replace(port, link=ways_in[name].link)
            tables.ports[name] = port
        return tables, ways_in

    def _write(self, changes: Changes) -> None:
        """What is new comes first, so that whatever replaces a thing is there before it goes."""
        fib = self._fib
        fib.tidy()
        for link, resolved in changes.links.items():
            if resolved is not None:
                fib.next_hops.set_link(link, resolved)
        self._ports.write(changes.ports, changes.links)
        for label, entry in changes.labels.items():
            try:
                if entry is None:
                    fib.remove(label)
                else:
                    fib.set_label(label, entry)
            except TableFullError as error:
                assert entry is not None
                self._refusals.add(label, entry, error)
        self._prefixes.set({p: entry for p, entry in changes.prefixes.items() if entry is not None})
        self._prefixes.remove(p for p, entry in changes.prefixes.items() if entry is None)
        for link, resolved in changes.links.items():
            if resolved is None:
                fib.next_hops.set_link(link, None)
        self._follow_mtus()
        if self._refusals and self._retrying is None:
            self._retrying = asyncio.get_running_loop().call_later(RETRY_INTERVAL, self._retry)

    def _retry(self) -> None:
        self._retrying = None
        self._write(self._refusals.take())

    def _set_adjacency(self, neighbor: Neighbor, adjacency: Adjacency) -> None:
        self._fib.next_hops.set_adjacency(neighbor, adjacency)
        self._follow_mtus()

    def _follow_mtus(self) -> None:
        if self._fib.next_hops.mtus_changed:
            self._fib.next_hops.mtus_changed = False
            self._prefixes.steer_again()

    def _follow_interface(self, old: Interface | None, new: Interface | None) -> None:
        if old is not None and new is None:
            self._adjacencies.forget(old)
        if old is not None and old.name == LOCAL and not (new and new.up):
            self._steering.aim(0, {})  # the kernel has dropped its routes, in silence
        if self._following is None:
            self._following = asyncio.get_running_loop().call_soon(self._follow_interfaces)

    def _follow_interfaces(self) -> None:
        if self._following is not None:
            self._following.cancel()
        self._following = None
        self._wiring.follow_interfaces()
        self._ports.doubt()
        self._ports.wire()
        self._adjacencies.refresh()
        sysctl.route_ipv6(self._interfaces, self._listed)
        local = self._interfaces.get(LOCAL)
        sources = rules.sources(self._config.router_id, self._interfaces)
        if local is not None and self._steering.aim(local.index, sources):
            self._prefixes.steer_again()
            rules.set_rules(present=True)


def _beyond(changes: Changes, adopted: Tables) -> Changes:
    """Without what is written already. Writing an adopted port again would lose its labels."""
    return Changes(
        changes.links,
        {
            name: new
            for name, new in changes.ports.items()
            if _is_news(new, adopted.ports.get(name))
        },
        {n: new for n, new in changes.labels.items() if _is_news(new, adopted.labels.get(n))},
        {p: new for p, new in changes.prefixes.items() if _is_news(new, adopted.prefixes.get(p))},
    )


def _is_news(new: object, adopted: object) -> bool:
    return new is None or new is not adopted
