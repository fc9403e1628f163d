"""The TCP sockets of LDP sessions, with MD5 signatures (RFC 2385) and a least TTL (RFC 5082)."""

import asyncio
import errno
import os
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Protocol

from hlsp.host.ldp_hellos import FAMILIES, open_socket
from hlsp.ldp.wire.pdu import PORT
from hlsp.net import Address

READ_SIZE = 1 << 16
BACKLOG = 256
PAUSE_AFTER_ERROR = 1.0

_TCP_MD5SIG, _IP_FREEBIND, _IP_MINTTL, _IPV6_MINHOPCOUNT = 14, 15, 21, 73
_MD5SIG = struct.Struct("=H126s2xH4x80s")  # family, the rest of the address, key length, key


class Events(Protocol):
    def connected(self, connection: int) -> None: ...

    def received(self, connection: int, data: bytes) -> None: ...

    def set_blocked(self, connection: int, blocked: bool) -> None: ...

    def disconnected(self, connection: int, cause: str) -> None: ...


class Listener:
    """It listens on the transport address alone, whether or not the machine has that yet."""

    def __init__(
        self, address: Address, accepted: Callable[[socket.socket, Address], None]
    ) -> None:
        self.address = address
        self._accepted = accepted
        self._loop = asyncio.get_running_loop()
        self._socket = open_socket(address.version, socket.SOCK_STREAM)
        try:
            self._socket.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
            self._socket.bind((str(address), PORT))
            self._socket.listen(BACKLOG)
        except OSError:
            self._socket.close()
            raise
        self._watch()

    def set_key(self, peer: Address, key: bytes) -> None:
        """A connection from `peer` that is already in the backlog was made without this key."""
        _sign(self._socket, peer, key)
        self._accept(refused=peer)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _watch(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket, self._accept)

    def _accept(self, refused: Address | None = None) -> None:
        for _ in range(BACKLOG + 1):
            try:
                accepted, (host, *_) = self._socket.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError:  # out of descriptors, which would otherwise spin
                self._loop.remove_reader(self._socket)
                self._loop.call_later(PAUSE_AFTER_ERROR, self._watch)
                return
            source = ip_address(host.partition("%")[0])
            if source == refused:
                accepted.close()
            else:
                self._accepted(accepted, source)


class Connection:
    """It holds what the kernel would not take, and is said to be blocked until that has gone."""

    def __init__(self, number: int, opened: socket.socket, events: Events) -> None:
        self._number = number
        self._socket = opened
        self._events = events
        self._unsent = bytearray()
        self._loop = asyncio.get_running_loop()
        opened.setblocking(False)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def connect(self, source: Address, peer: Address, key: bytes) -> None:
        if key:
            _sign(self._socket, peer, key)
        self._socket.bind((str(source), 0))
        with suppress(BlockingIOError):
            self._socket.connect((str(peer), PORT))
        self._loop.add_writer(self._socket, self._finish_connecting)

    def set_reading(self, reading: bool) -> None:
        if reading:
            self._loop.add_reader(self._socket, self._read)
        else:
            self._loop.remove_reader(self._socket)

    def set_minimum_ttl(self, ttl: int) -> None:
        if self._socket.family == socket.AF_INET:
            self._socket.setsockopt(socket.IPPROTO_IP, _IP_MINTTL, ttl)
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, _IPV6_MINHOPCOUNT, ttl)

    def send(self, data: bytes) -> None:
        was_blocked = bool(self._unsent)
        self._unsent += data
        if not was_blocked and not self._write():
            self._loop.add_writer(self._socket, self._drain)
            self._events.set_blocked(self._number, True)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._loop.remove_writer(self._socket)
        with suppress(OSError):  # unread data would turn the close into a reset
            self._socket.recv(READ_SIZE)
        self._socket.close()

    def _finish_connecting(self) -> None:
        self._loop.remove_writer(self._socket)
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._events.disconnected(self._number, explain(code))
        else:
            self._events.connected(self._number)

    def _read(self) -> None:
        try:
            data = self._socket.recv(READ_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            self._events.disconnected(self._number, explain(error.errno))
            return
        if data:
            self._events.received(self._number, data)
        else:
            self._events.disconnected(self._number, "it closed the connection")

    def _write(self) -> bool:
        """Whether nothing is left. Errors are for the reader, after any Notification."""
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()
        return not self._unsent

    def _drain(self) -> None:
        if self._write():
            self._loop.remove_writer(self._socket)
            self._events.set_blocked(self._number, False)


def explain(code: int | None) -> str:
    if code == errno.EADDRNOTAVAIL:
        return "this router's transport address is not an address of the machine"
    return f"TCP failed: {os.strerror(code or 0).lower()}"


def _sign(opened: socket.socket, peer: Address, key: bytes) -> None:
    """An empty key removes the one that there was."""
    address = bytes(2 if peer.version == 4 else 6) + peer.packed  # after the port, and the flow
    signature = _MD5SIG.pack(FAMILIES[peer.version], address, len(key), key)
    with suppress(FileNotFoundError):  # there was none to remove
        opened.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG, signature)
