"""Rtnetlink sockets that give whole messages, undecoded, and never block the event loop for long.

pyroute2's own sockets decode every message in full, which is too slow for a table of routes.
"""

import asyncio
import errno
import logging
import os
import socket
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from hlsp.host.filters import attach_filter

log = logging.getLogger(__name__)

HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
ATTRIBUTE = struct.Struct("=HH")  # length, type

NLMSG_ERROR, NLMSG_DONE = 2, 3
NLM_F_REQUEST, NLM_F_ACK, NLM_F_DUMP_INTR, NLM_F_DUMP = 0x1, 0x4, 0x10, 0x300
NLM_F_REPLACE, NLM_F_EXCL, NLM_F_CREATE = 0x100, 0x200, 0x400
SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, SO_RCVBUFFORCE = 270, 1, 33

DATAGRAM_SIZE = 1 << 16
BATCH = 4096  # notifications handled before the event loop has its turn

Message = tuple[int, int, bytes]  # type, flags, and what follows the header


def request(
    kind: int, flags: int, body: bytes, protocol: int = socket.NETLINK_ROUTE
) -> list[Message]:
    """Ask the kernel, and return its whole answer. A refusal is an OSError."""
    answer: list[Message] = []
    with _open(protocol) as connection:
        flags |= NLM_F_REQUEST | NLM_F_ACK
        connection.send(HEADER.pack(HEADER.size + len(body), kind, flags, 1, 0) + body)
        while True:
            answer += _split(connection.recv(DATAGRAM_SIZE))
            if answer[-1][0] in (NLMSG_ERROR, NLMSG_DONE):
                break
    if code := -int.from_bytes(answer.pop()[2][:4], sys.byteorder, signed=True):
        raise OSError(code, os.strerror(code))
    return answer


def dump(kind: int, header_size: int) -> list[Message]:
    """A whole table, read again if the kernel says that it changed meanwhile."""
    for _ in range(5):
        answer = request(kind, NLM_F_DUMP, bytes(header_size))
        if not any(flags & NLM_F_DUMP_INTR for _, flags, _ in answer):
            break
    return answer


def attributes(body: bytes, offset: int = 0) -> dict[int, bytes]:
    found = {}
    while offset + ATTRIBUTE.size <= len(body):
        length, kind = ATTRIBUTE.unpack_from(body, offset)
        found[kind & 0x3FFF] = body[offset + ATTRIBUTE.size : offset + length]
        offset += max(length + 3 & ~3, ATTRIBUTE.size)
    return found


def attribute(kind: int, value: bytes) -> bytes:
    return ATTRIBUTE.pack(ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)


class Monitor:
    """Gives notifications to `handle` in batches, and calls `resync` if any were lost."""

    def __init__(
        self,
        groups: Iterable[int],
        handle: Callable[[list[Message]], None],
        resync: Callable[[], None],
        buffer: int = 1 << 21,
    ) -> None:
        self.overflows = 0
        self._handle = handle
        self._resync = resync
        self._socket = _open(socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, buffer)
        except PermissionError:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        self._socket.bind((0, 0))
        for group in groups:
            self._socket.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self.poll)

    def ignore(self, offset: int, value: int) -> None:
        """Have the kernel drop the notifications whose body has that byte at that offset."""
        load_byte, if_equal, accept = 0x30, 0x15, 0x06
        test = [(load_byte, 0, 0, HEADER.size + offset), (if_equal, 0, 1, value)]
        attach_filter(self._socket, [*test, (accept, 0, 0, 0), (accept, 0, 0, DATAGRAM_SIZE)])

    def poll(self) -> None:
        batch: list[Message] = []
        try:
            while len(batch) < BATCH:
                batch += _split(self._socket.recv(DATAGRAM_SIZE))
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self.overflows += 1
            log.info("netlink notifications were lost: reading the kernel's table again")
            self.discard()
            self._resync()
            return
        if batch:
            self._handle(batch)

    def discard(self) -> None:
        """Drop what is queued, which is older than a dump that is about to be made."""
        with suppress(BlockingIOError):
            while True:
                try:
                    self._socket.recv(1)
                except OSError as error:
                    if error.errno != errno.ENOBUFS:
                        raise

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()


def _open(protocol: int) -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)


def _split(datagram: bytes) -> Iterator[Message]:
    offset = 0
    while offset < len(datagram):
        length, kind, flags, _, _ = HEADER.unpack_from(datagram, offset)
        yield kind, flags, datagram[offset + HEADER.size : offset + length]
        offset += length + 3 & ~3
