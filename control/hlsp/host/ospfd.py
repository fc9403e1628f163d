"""A client of the API of FRR's ospfd (`ospfd -a`), for one area's opaque LSAs.

There are two TCP connections. Requests and their replies use ours; ospfd then connects back to
the next port above it, and sends notifications there. When they close, it flushes our LSAs.
"""

from __future__ import annotations

import asyncio
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from enum import IntEnum
from ipaddress import IPv4Address

from msgspec import Struct

from hlsp.errors import HlspError
from hlsp.te.lsa import AREA_OPAQUE, Lsa, LsaId

TIMEOUT = 10.0

_VERSION = 1
_HEADER = struct.Struct("!BBHI")
_ANY_ORIGIN = 2
_REFUSALS = {
    -2: "it has no such area",
    -3: "it has no such LSA",
    -5: "another client has that opaque type; choose a different `opaque_type`",
    -7: "it has no neighbour with `capability opaque` in the area",
}


class _Type(IntEnum):
    REGISTER_OPAQUE_TYPE = 1
    REGISTER_EVENT = 3
    SYNC_LSDB = 4
    ORIGINATE = 5
    DELETE = 6
    SYNC_REACHABLE = 7
    LSA_UPDATED = 12
    LSA_DELETED = 13
    REACHABLE_CHANGED = 18


class RefusedError(HlspError):
    """ospfd has turned one request down. The connection is still good."""


class LsaChange(Struct, frozen=True):
    """ospfd reports a new instance of an LSA as a deletion and then an update."""

    lsa: Lsa
    deleted: bool
    own: bool


class ReachChange(Struct, frozen=True):
    found: list[IPv4Address]
    lost: list[IPv4Address]


_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Ospfd:
    """Each method raises OSError or EOFError once the connection is lost."""

    def __init__(self, requests: _Streams, events: _Streams, area: IPv4Address) -> None:
        self._replies, self._requests = requests
        self._events = events[0]
        self._area = area
        self._sequence = 0

    async def subscribe(self, opaque_type: int) -> None:
        """Claim our opaque type, and ask for every opaque LSA, now and as it changes."""
        await self._request(_Type.REGISTER_OPAQUE_TYPE, bytes([AREA_OPAQUE, opaque_type, 0, 0]))
        lsa_filter = struct.pack("!HBB", 1 << AREA_OPAQUE - 1, _ANY_ORIGIN, 0)
        await self._request(_Type.REGISTER_EVENT, lsa_filter)
        await self._request(_Type.SYNC_LSDB, lsa_filter)
        await self._request(_Type.SYNC_REACHABLE, bytes(4))

    async def originate(self, lsa: Lsa) -> None:
        await self._request(_Type.ORIGINATE, bytes(4) + self._area.packed + lsa.encode())

    async def flush(self, id_: LsaId) -> None:
        which = struct.pack("!BBxxI", AREA_OPAQUE, id_.opaque_type, id_.instance)
        await self._request(_Type.DELETE, self._area.packed + which)

    async def next_change(self) -> LsaChange | ReachChange:
        while True:
            type_, body = await _read(self._events)
            if type_ in (_Type.LSA_UPDATED, _Type.LSA_DELETED) and body[4:8] == self._area.packed:
                return LsaChange(Lsa.decode(body[12:]), type_ == _Type.LSA_DELETED, any(body[8:9]))
            if type_ == _Type.REACHABLE_CHANGED:
                routers = [IPv4Address(body[at : at + 4]) for at in range(4, len(body) - 3, 4)]
                found = int.from_bytes(body[:2])
                return ReachChange(routers[:found], routers[found:])

    async def _request(self, type_: _Type, body: bytes) -> None:
        self._sequence += 1
        self._requests.write(_HEADER.pack(_VERSION, type_, len(body), self._sequence) + body)
        async with asyncio.timeout(TIMEOUT):
            _, reply = await _read(self._replies)
        if code := int.from_bytes(reply[:1], signed=True):
            raise RefusedError(_REFUSALS.get(code, f"it answers with error {code}"))


async def _read(stream: asyncio.StreamReader) -> tuple[int, bytes]:
    version, type_, length, _ = _HEADER.unpack(await stream.readexactly(_HEADER.size))
    if version != _VERSION:
        raise HlspError(f"this is not version {_VERSION} of the OSPF API")
    return type_, await stream.readexactly(length)


@asynccontextmanager
async def connect(address: IPv4Address, port: int, area: IPv4Address) -> AsyncIterator[Ospfd]:
    loop = asyncio.get_running_loop()
    with ExitStack() as opened:
        ours, listener = map(opened.enter_context, _adjacent_ports(_source_for(address, port)))
        async with asyncio.timeout(TIMEOUT):
            await loop.sock_connect(ours, (str(address), port))
            back, _ = await loop.sock_accept(listener)
        listener.close()
        events = await asyncio.open_connection(sock=opened.enter_context(back))
        opened.callback(events[1].transport.abort)
        requests = await asyncio.open_connection(sock=ours)
        opened.callback(requests[1].transport.abort)
        yield Ospfd(requests, events, area)


def _source_for(address: IPv4Address, port: int) -> str:
    """The address that reaches ospfd, so that nothing listens on any other."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((str(address), port))
        return str(probe.getsockname()[0])


def _adjacent_ports(source: str) -> tuple[socket.socket, socket.socket]:
    for _ in range(32):
        with ExitStack() as failed:
            ours, listener = (failed.enter_context(socket.socket()) for _ in range(2))
            ours.bind((source, 0))
            try:
                listener.bind((source, ours.getsockname()[1] + 1))
            except (OSError, OverflowError):
                continue
            listener.listen(1)
            ours.setblocking(False)
            listener.setblocking(False)
            failed.pop_all()
            return ours, listener
    raise HlspError("no two adjacent TCP ports are free")
