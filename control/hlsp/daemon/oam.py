"""LSP ping in the daemon (RFC 8029): the responder, and the `ping` and `trace` commands."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import Annotated, Any

from msgspec import Meta

from hlsp.config.forwarding import TtlModel
from hlsp.config.router import RouterConfig
from hlsp.daemon.context import Context
from hlsp.daemon.oam_probes import Probe
from hlsp.daemon.oam_replies import Replies
from hlsp.daemon.oam_signalling import Protocols
from hlsp.daemon.service import Command, Service
from hlsp.errors import HlspError
from hlsp.host.echo import EchoTap, Sender
from hlsp.ipv4 import NETWORK_CONTROL, DatagramError
from hlsp.mpls import stack
from hlsp.net import Address, Prefix
from hlsp.oam.lsr import Lsr
from hlsp.oam.responder import Arrival, respond, walk
from hlsp.oam.wire.echo import PORT, ReplyMode, ntp_time
from hlsp.oam.wire.tlv import EchoError
from hlsp.udp import UdpPacket, decode_ip

Seconds = Annotated[float, Meta(ge=0, le=3600)]
Flow = Annotated[int, Meta(ge=0, le=0xFFFF)]


class OamService(Service):
    name = "oam"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._protocols = Protocols(context)
        self._lsr = Lsr(
            context.config.router_id, context.lfib, context.host.interfaces, self._protocols
        )
        self._config = context.config.oam
        self._interfaces: set[str] = set()
        self._tap: EchoTap | None = None
        self._probes: dict[int, Probe] = {}
        self._counts: Counter[str] = Counter()
        self._second, self._heard = 0, Counter[str]()

    async def start(self) -> None:
        self.configure(self.context.config)

    def configure(self, config: RouterConfig) -> None:
        self._config = config.oam
        self._lsr.pipe = config.forwarding.ttl_model is TtlModel.PIPE
        self._interfaces = {interface.name for interface in config.interface}
        if not any(interface.rsvp or interface.ldp for interface in config.interface):
            self._close()
        elif self._tap is None:
            self._tap = EchoTap(self._receive)
            self._replies = Replies(self.context, self._tap, self._protocols)

    async def stop(self, *, keep_forwarding: bool) -> None:
        self._close()

    def commands(self) -> Mapping[str, Command]:
        return {"ping": self._ping, "trace": self._trace}

    def counters(self) -> Mapping[str, int]:
        return self._counts

    async def _ping(
        self,
        target: str,
        count: Annotated[int, Meta(ge=1)] = 5,
        interval: Seconds = 0.2,
        timeout: Seconds = 2.0,
        size: Annotated[int, Meta(ge=0, le=65_000)] = 0,
        flow: Flow = 0,
    ) -> AsyncIterator[dict[str, Any]]:
        with self._probe(target, flow, timeout) as probe:
            async for item in probe.ping(count, interval, size):
                yield item

    async def _trace(
        self,
        target: str,
        max_ttl: Annotated[int, Meta(ge=1, le=255)] = 64,
        timeout: Seconds = 2.0,
        flow: Flow = 0,
    ) -> AsyncIterator[dict[str, Any]]:
        with self._probe(target, flow, timeout) as probe:
            async for item in probe.trace(max_ttl):
                yield item

    @contextmanager
    def _probe(self, target: str, flow: int, timeout: float) -> Iterator[Probe]:
        find = partial(self._protocols.target, target)
        fec = find().fec
        source = self._address(fec.version if isinstance(fec, Prefix) else 4)
        if source is None:
            raise HlspError("this router has no IPv6 address for the replies to come back to")
        with closing(Probe(self.context, self._lsr, find, source, flow, timeout)) as probe:
            self._probes[probe.port] = probe
            try:
                yield probe
            finally:
                self._probes.pop(probe.port, None)

    def _close(self) -> None:
        if self._tap is not None:
            self._tap.close()
        self._tap = None

    def _address(self, version: int) -> Address | None:
        """The router ID, or an IPv6 address that is routable, from the loopback if it has one."""
        if version == 4:
            return self._lsr.router_id
        interfaces = sorted(self._lsr.interfaces.values(), key=lambda interface: interface.index)
        addresses = (own.ip for interface in interfaces for own in interface.addresses)
        return next((ip for ip in addresses if ip.version == 6 and _is_routable(ip)), None)

    def _receive(self, sender: Sender, labelled: bool, data: bytes) -> None:
        if sender.interface not in self._interfaces or not self._admit(sender.interface):
            return
        try:
            labels, data = stack.decode(data) if labelled else ([], data)
            arrival = Arrival(sender.interface, tuple(labels), UdpPacket.of(decode_ip(data)))
        except (ValueError, DatagramError):
            self._counts["malformed"] += 1
            return
        try:
            if arrival.is_request:
                self._answer(sender, arrival)
            elif arrival.packet.source_port == PORT and not walk(self._lsr, arrival.stack).depth:
                self._take_reply(arrival.packet)
        except EchoError:
            self._counts["malformed"] += 1

    def _admit(self, interface: str) -> bool:
        if (second := int(self.context.now())) != self._second:
            self._second = second
            self._heard.clear()
        self._heard[interface] += 1
        if self._heard[interface] > self._config.rate:
            self._counts["rate_limited"] += 1
            return False
        return True

    def _answer(self, sender: Sender, arrival: Arrival) -> None:
        request = arrival.packet
        source = self._address(request.source.version)
        if not self._config.respond or source is None or not _is_routable(request.source):
            return
        if reply := respond(self._lsr, arrival, ntp_time(time.time())):
            tos = NETWORK_CONTROL if reply.reply_tos is None else reply.reply_tos
            reply.reply_tos = None
            alert = reply.reply_mode == ReplyMode.UDP_WITH_ROUTER_ALERT
            ends = source, request.source, PORT, request.source_port
            packet = UdpPacket(*ends, reply.encode()[:0xFF00], router_alert=alert, tos=tos)
            self._counts["requests_answered"] += 1
            self._replies.send(packet, sender, arrival, walk(self._lsr, arrival.stack))

    def _take_reply(self, reply: UdpPacket) -> None:
        if self.context.host.interfaces.is_local(reply.destination):
            # The probe's own socket hears it too, unless reverse-path filtering drops it.
            if probe := self._probes.get(reply.destination_port):
                probe.receive(reply.source, reply.payload)
        elif self._config.respond and self._replies.relay(reply):
            self._counts["replies_relayed"] += 1


def _is_routable(address: Address) -> bool:
    return not (
        address.is_loopback
        or address.is_link_local
        or address.is_multicast
        or address.is_unspecified
        or address.is_reserved
    )
