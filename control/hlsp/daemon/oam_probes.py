"""The requester's side of `hlsp ping` and `hlsp trace`: sends requests, and reports the answers."""

from __future__ import annotations

import asyncio
import secrets
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from msgspec import Struct

from hlsp.daemon.context import Context
from hlsp.errors import HlspError
from hlsp.mpls.entries import Nhlfe, Resolved
from hlsp.mpls.stack import ENTRY_SIZE, entries
from hlsp.net import Address, Prefix
from hlsp.oam.lsr import Lsr
from hlsp.oam.trace import Leg, Step, Trace
from hlsp.oam.wire.downstream import Downstream
from hlsp.oam.wire.echo import (
    DROP_PAD,
    PORT,
    REPLY,
    REQUEST,
    VALIDATE_FEC_STACK,
    Echo,
    ReturnCode,
    describe_code,
    ntp_time,
)
from hlsp.oam.wire.fec import describe_fec
from hlsp.oam.wire.tlv import EchoError
from hlsp.rsvp.identity import LspKey
from hlsp.udp import UdpPacket

_LOOPBACK: dict[int, Address] = {4: IPv4Address("127.0.0.1"), 6: IPv6Address("::ffff:127.0.0.1")}
_TLV_HEADER = 4


class Target(Struct):
    """An LSP as it is now: signalling may replace it while it is being tested."""

    name: str
    fec: Prefix | LspKey
    nhlfes: Sequence[Nhlfe]


class Answer(Struct):
    reply: Echo
    source: Address
    time: float  # when it came, and then how long it took


class Probe:
    """One run of ping or trace. Its requests are all of one flow, so that they take one path."""

    def __init__(
        self,
        context: Context,
        lsr: Lsr,
        find: Callable[[], Target],
        source: Address,
        flow: int,
        timeout: float,
    ) -> None:
        self._context, self._lsr, self._find = context, lsr, find
        self._source, self._flow, self._timeout = source, flow, timeout
        self._handle = secrets.randbits(32)
        self._sequence = 0
        self._answer: asyncio.Future[Answer] | None = None
        family = socket.AF_INET if source.version == 4 else socket.AF_INET6
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.bind(("", 0))
        self.port: int = self._socket.getsockname()[1]
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def receive(self, source: Address, data: bytes) -> None:
        with suppress(EchoError):
            reply = Echo.decode(data)
            awaited = REPLY, self._handle, self._sequence
            waiting = self._answer is not None and not self._answer.done()
            if self._answer and waiting and (reply.type, reply.handle, reply.sequence) == awaited:
                self._answer.set_result(Answer(reply, source, self._context.now()))

    async def ping(self, count: int, interval: float, size: int) -> AsyncIterator[dict[str, Any]]:
        target = self._find()
        yield self._heading(target)
        for sequence in range(1, count + 1):
            due = self._context.now() + interval
            result: dict[str, Any] = {"sequence": sequence}
            try:
                target = self._find()
                request = Echo(REQUEST, 0, 0, VALIDATE_FEC_STACK, fecs=(target.fec,))
                answer = await self._ask(target, request, 255, size)
            except HlspError as error:
                yield result | _outcome(None, None) | {"status": f"not sent: {error}"}
            else:
                yield result | _outcome(answer, answer.reply.return_code if answer else None)
            if sequence < count:
                await asyncio.sleep(due - self._context.now())

    async def trace(self, max_ttl: int) -> AsyncIterator[dict[str, Any]]:
        target = self._find()
        yield self._heading(target)
        trace = Trace(target.fec, self._first_hop(target)[2])
        while not trace.done and trace.ttl <= max_ttl:
            answer = await self._ask(target, trace.request(), trace.ttl)
            if step := trace.record(answer.reply if answer else None):
                yield _hop(step, answer)

    def _first_hop(self, target: Target) -> tuple[Nhlfe, Resolved, Downstream]:
        usable = [
            (nhlfe, resolved, downstream)
            for nhlfe in target.nhlfes
            if (resolved := self._lsr.lfib.resolve_nhlfe(nhlfe))
            and (downstream := self._lsr.downstream(nhlfe, target.fec))
        ]
        if not usable:
            raise HlspError(f"{target.name} has no next hop: the link beneath it is down")
        return usable[self._flow % len(usable)]

    def _heading(self, target: Target) -> dict[str, Any]:
        _, resolved, _ = self._first_hop(target)
        return {
            "target": target.name,
            "fec": describe_fec(target.fec),
            "source": str(self._source),
            "interface": resolved.neighbor.interface,
            "next_hop": str(resolved.neighbor.address),
            "labels": resolved.labels,
        }

    async def _ask(self, target: Target, request: Echo, ttl: int, size: int = 0) -> Answer | None:
        nhlfe, resolved, downstream = self._first_hop(target)
        self._sequence += 1
        request.handle, request.sequence = self._handle, self._sequence
        request.time_sent = ntp_time(time.time())
        packet = self._packet(request)
        if (spare := size - len(packet) - _TLV_HEADER) >= 4:
            request.pad = DROP_PAD.ljust(spare - spare % 4, b"\0")
            packet = self._packet(request)
        if (length := len(packet) + ENTRY_SIZE * len(resolved.labels)) > downstream.mtu:
            raise HlspError(
                f"with its labels it has {length} bytes, and "
                f"the MTU of {resolved.neighbor.interface} is {downstream.mtu}"
            )
        hidden = len(resolved.labels) - len(nhlfe.labels) if self._lsr.pipe else 0
        stack = entries(resolved.labels[:hidden]) + entries(resolved.labels[hidden:], ttl=ttl)
        self._answer = asyncio.get_running_loop().create_future()
        sent = self._context.now()
        self._context.frames.send(resolved.neighbor, packet, stack)
        try:
            answer = await asyncio.wait_for(self._answer, self._timeout)
        except TimeoutError:
            return None
        answer.time -= sent
        return answer

    def _packet(self, request: Echo) -> bytes:
        destination = _LOOPBACK[self._source.version] + self._flow
        return UdpPacket(
            self._source, destination, self.port, PORT, request.encode(), ttl=1, router_alert=True
        ).encode()

    def _read(self) -> None:
        with suppress(OSError):
            data, (host, *_) = self._socket.recvfrom(0xFFFF)
            self.receive(type(self._source)(host), data)


def _outcome(answer: Answer | None, code: int | None) -> dict[str, Any]:
    return {
        "from": answer and str(answer.source),
        "time_ms": answer and round(answer.time * 1000, 3),
        "code": code,
        "subcode": answer and answer.reply.return_subcode,
        "status": "no reply" if code is None else describe_code(code),
        "ok": code == ReturnCode.EGRESS,
    }


def _leg(leg: Leg) -> dict[str, Any]:
    return {
        "next_hop": str(leg.downstream.address) if leg.known else None,
        "labels": leg.labels,
        "mtu": leg.downstream.mtu,
        "fecs": [describe_fec(fec) for fec in leg.fecs],
    }


def _hop(step: Step, answer: Answer | None) -> dict[str, Any]:
    received = step.reply.received if step.reply else None
    return {
        "ttl": step.ttl,
        **_outcome(answer, step.code),
        "expected": _leg(step.leg) if step.leg.known else None,
        "received": received and [entry.label for entry in received.stack],
        "strayed": step.strayed,
        "downstream": [_leg(leg) for leg in step.onward],
    }
