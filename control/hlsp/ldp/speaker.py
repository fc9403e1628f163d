"""The LDP speaker of one router: events go in, and LFIB changes and `Action`s come out.

After any event, call `take_actions`, write the LFIB's changes, and only then carry the actions out.
"""

from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address

from hlsp.config.ldp import LdpConfig
from hlsp.ldp.actions import Action, Channel
from hlsp.ldp.bindings import Bindings
from hlsp.ldp.discovery import Discovery
from hlsp.ldp.next_hops import LspLink
from hlsp.ldp.node import Node
from hlsp.ldp.peers import Peers
from hlsp.ldp.restart import Restart, Saved
from hlsp.ldp.session import Ending
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import LdpId
from hlsp.mpls.lfib import Lfib
from hlsp.net import Address, Interface, Prefix
from hlsp.routing import Route, RouteChanges

SLICE = 2048  # FECs worked out, and FECs sent, between one look at the sockets and the next
MOST_TIMERS = 4096  # in one slice

_BINDING_KEYS = ("longest_match", "control", "egress_label", "originate", "advertise")


class Speaker:
    """`routes` and `interfaces` are the machine's live tables. `sequence` differs at each start."""

    def __init__(
        self,
        router_id: IPv4Address,
        lfib: Lfib,
        routes: Mapping[Prefix, Route],
        interfaces: Mapping[str, Interface],
        now: float,
        sequence: int = 1,
    ) -> None:
        self.node = Node(router_id, lfib, routes, now, sequence)
        self.bindings = Bindings(self.node)
        self.restart = Restart(self.node, self.bindings)
        self.peers = Peers(
            self.node, self.bindings, self.restart, self._peer_came_or_went, self._seek
        )
        self.discovery = Discovery(self.node, self.peers)
        self._interfaces = interfaces
        self._enabled: frozenset[str] = frozenset()
        self._lsp_links: list[LspLink] = []
        self._unfinished = False  # some peer is owed End-of-LIB, once there is nothing else to do

    def configure(self, config: LdpConfig, enabled: frozenset[str], now: float) -> None:
        """Apply what differs. `enabled` names the interfaces that run LDP."""
        node = self._at(now)
        transports = config.transports(node.id.lsr_id, on_links=bool(enabled))
        old, preference = node.config, node.dual_stack
        if (config, enabled, transports) == (old, self._enabled, node.transports):
            return
        node.config, self._enabled = config, enabled
        node.sequence = node.sequence + 1 & 0xFFFFFFFF
        moved = transports != node.transports or preference != node.dual_stack
        if moved:
            self._shut_down(
                "the transport was reconfigured" if transports else "LDP was turned off"
            )
            node.transports = transports
        if moved or any(getattr(old, key) != getattr(config, key) for key in _BINDING_KEYS):
            self.bindings.reconfigured()
        self._follow_interfaces("it is no longer configured")
        self._follow_links()
        self.discovery.hurry()
        for peer in list(self.peers.by_id.values()):
            peer.reconfigure()

    def resume(self, saved: Saved | None, now: float) -> None:
        """Take over from an earlier daemon. Call it after the first `configure`."""
        if self._at(now).transports:
            self.restart.begin(saved)

    def snapshot(self) -> Saved:
        peers = {p.id for p in self.peers.by_id.values() if p.advertiser or p.helper.phase}
        return Saved.of(sorted(peers | self.restart.awaited), self.bindings.local.real())

    def shut_down(self, now: float) -> None:
        self._at(now)
        self._shut_down("the router is stopping")

    def routes_changed(self, changes: RouteChanges) -> None:
        self.bindings.routes_changed(changes)

    def interfaces_changed(self, now: float) -> None:
        self._at(now)
        self._follow_interfaces("the interface is down, or has no address")

    def set_lsp_links(self, links: Iterable[LspLink]) -> None:
        if (links := list(links)) != self._lsp_links:
            self._lsp_links = links
            self._follow_links()

    def receive_hello(
        self, interface: str | None, source: Address, data: bytes, now: float
    ) -> None:
        self._at(now)
        self.discovery.receive(interface, source, data)

    def accept(self, source: Address, now: float) -> int:
        """Returns the number by which the new connection is known."""
        self._at(now)
        return self.peers.accept(source)

    def connected(self, connection: int, now: float) -> None:
        self._at(now)
        if session := self.peers.sessions.get(connection):
            session.connected()

    def receive(self, connection: int, data: bytes, now: float) -> None:
        self._at(now)
        if session := self.peers.sessions.get(connection):
            session.receive(data)

    def set_blocked(self, connection: int, blocked: bool, now: float) -> None:
        self._at(now)
        if session := self.peers.sessions.get(connection):
            session.set_blocked(blocked)

    def disconnected(self, connection: int, cause: str, now: float) -> None:
        self._at(now)
        if session := self.peers.sessions.get(connection):
            session.end(Ending(cause, graceful=True))

    def next_deadline(self) -> float | None:
        clock = self.node.clock
        return clock.now if self.bindings.dirty or self.peers.busy else clock.next_deadline

    def expire(self, now: float) -> None:
        self._at(now).clock.run_due(MOST_TIMERS)

    def take_actions(self, now: float) -> list[Action]:
        """Do a slice of the work that is waiting. While more waits, the next deadline is now."""
        node = self._at(now)
        if self.bindings.dirty:
            self._work_out_fecs()
        complete = not (self.bindings.dirty or self.restart.incomplete)
        if complete and self._unfinished:
            self._unfinished = False
            self.peers.busy |= dict.fromkeys(self.peers.by_id.values())
        self._send(complete=complete)
        actions, node.actions = node.actions, []
        return actions

    def _at(self, now: float) -> Node:
        self.node.clock.now = now
        return self.node

    def _work_out_fecs(self) -> None:
        batch, changed = self.bindings.work(SLICE)
        news = dict.fromkeys(changed)
        for peer in self.peers.by_id.values():
            if (advertiser := peer.advertiser) is not None:
                advertiser.queue.update(news)
                if advertiser.requests:
                    advertiser.queue.extend(filter(advertiser.requests.__contains__, batch))
                if advertiser.queue:
                    peer.has_output()

    def _send(self, *, complete: bool) -> None:
        busy = self.peers.busy
        share = max(SLICE // max(len(busy), 1), 1)
        for peer in list(busy):
            session, advertiser = peer.session, peer.advertiser
            more = False
            if session is not None and advertiser is not None and not session.blocked:
                advertiser.work(share)
                more = bool(advertiser.queue)
                if complete and not more:
                    advertiser.finish()
                self._unfinished |= bool(advertiser.unfinished) and not complete
            if session is not None:
                session.flush()
            if not more:
                del busy[peer]

    def _shut_down(self, cause: str) -> None:
        for peer in list(self.peers.by_id.values()):
            peer.close(Status.SHUTDOWN, cause)
            peer.helper.stop(cause)
        self.discovery.close(cause)

    def _follow_interfaces(self, cause: str) -> None:
        node = self.node
        versions = sorted(node.transports, reverse=True)  # IPv6 first (RFC 7552, 6.1)
        links = [
            Channel(version, name)
            for name in sorted(self._enabled)
            for version in versions
            if _can_send_hellos(self._interfaces.get(name), version)
        ]
        targets = sorted(node.config.targeted, key=int)
        self.discovery.set_channels(
            [*links, *(Channel(t.version, None, t) for t in targets)], cause
        )
        for peer in list(self.peers.by_id.values()):
            if lost := peer.helper.interfaces - {channel.interface for channel in links}:
                peer.out_of_reach(lost, cause)
        self._follow_addresses()

    def _follow_addresses(self) -> None:
        node = self.node
        interfaces = self._interfaces.values() if node.transports else ()
        own = [(i, a) for i in interfaces for a in i.addresses]
        addresses = frozenset(a.ip for i, a in own if i.up and not a.is_loopback)
        if addresses != self.peers.addresses:
            self.peers.addresses = addresses
            for peer in self.peers.by_id.values():
                if peer.advertiser is not None:
                    peer.advertiser.set_addresses(addresses)
        identities = {node.id.lsr_id, *node.transports.values()}
        self.bindings.set_subnet_addresses(
            frozenset(
                Prefix.of(address.ip)
                for interface, address in own
                if address.network.num_addresses > 1
                and interface.name != "lo"
                and address.ip not in identities
            )
        )

    def _peer_came_or_went(self, peer: LdpId) -> None:
        self.bindings.next_hops.forget()
        if any(link.tail == peer.lsr_id for link in self._lsp_links):
            self._follow_links()

    def _seek(self, peer: LdpId) -> None:
        self.discovery.seek(peer)

    def _follow_links(self) -> None:
        """To LDP, a link whose far end is no peer, and is not meant to be one, does not exist."""
        targeted, peers = self.node.config.targeted, self.peers.by_id
        links = [
            each for each in self._lsp_links if each.tail in targeted or LdpId(each.tail) in peers
        ]
        self.bindings.set_links(self._enabled, links)


def _can_send_hellos(interface: Interface | None, version: int) -> bool:
    """An unnumbered interface borrows an IPv4 address, but IPv6 needs a link-local one."""
    if interface is None or not interface.up:
        return False
    return version == 4 or any(
        own.version == 6 and own.is_link_local for own in interface.addresses
    )
