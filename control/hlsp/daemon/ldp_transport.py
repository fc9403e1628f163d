"""Carries out the LDP core's actions on real sockets, and feeds it what they bring."""

import logging
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from hlsp.errors import HlspError
from hlsp.host.ldp_hellos import HelloSocket, open_socket
from hlsp.host.ldp_sessions import Connection, Listener, explain
from hlsp.ldp import actions
from hlsp.ldp.speaker import Speaker
from hlsp.ldp.wire.pdu import PORT
from hlsp.net import Address, Interface

log = logging.getLogger(__name__)


class Transport:
    """`wake` is called after each event that the speaker has been given."""

    def __init__(
        self, speaker: Speaker, interfaces: Mapping[str, Interface], wake: Callable[[], None]
    ) -> None:
        self._speaker = speaker
        self._interfaces = interfaces
        self._wake = wake
        self._listeners: dict[int, Listener] = {}  # by IP version
        self._hellos: dict[tuple[int, str | None], HelloSocket] = {}  # and by interface
        self._connections: dict[int, Connection] = {}
        self._keys: dict[Address, bytes] = {}
        self._due: deque[actions.Action] = deque()
        self._unprotected: set[Address] = set()  # the listener would not take their keys

    def listen(self, transports: Mapping[int, Address]) -> None:
        """Open what is new first, so that a failure changes nothing."""
        new: dict[int, Listener] = {}
        try:
            for version, address in transports.items():
                if version not in self._listeners or self._listeners[version].address != address:
                    new[version] = Listener(address, self._accepted)
                    self._hello_socket(version, None)
        except OSError as error:
            for listener in new.values():
                listener.close()
            denied = isinstance(error, PermissionError)
            hint = "it needs CAP_NET_BIND_SERVICE" if denied else "is another LDP daemon running?"
            raise HlspError(
                f"ldp: cannot listen on {address} port {PORT}: {error.strerror}; {hint}"
            ) from None
        for version in list(self._listeners):
            if version in new or version not in transports:
                self._listeners.pop(version).close()
        self._listeners |= new

    def close_unused(self, gone: Interface | None = None) -> None:
        """Close the Hello sockets that no channel needs, or whose interface has gone."""
        needed = {(each.version, each.interface) for each in self._speaker.discovery.channels}
        needed |= {(version, None) for version in self._listeners}
        for key in list(self._hellos):
            if key not in needed or (gone is not None and key[1] == gone.name):
                self._hellos.pop(key).close()

    def close(self) -> None:
        for table in (self._listeners, self._hellos, self._connections):
            while table:
                table.popitem()[1].close()

    def carry_out(self, due: Iterable[actions.Action]) -> None:
        self._due += due
        while self._due:
            match action := self._due.popleft():
                case actions.SendHello():
                    self._send_hello(action)
                case actions.SetKey(address, key):
                    self._set_key(address, key.get_secret_value().encode() if key else b"")
                case actions.Connect(number, address):
                    self._connect(number, address)
                case _ if action.connection not in self._connections:
                    pass  # it could not be opened, and the speaker has been told
                case actions.Send(number, data):
                    self._connections[number].send(data)
                case actions.SetReading(number, reading):
                    self._connections[number].set_reading(reading)
                case actions.SetMinimumTtl(number, ttl):
                    self._connections[number].set_minimum_ttl(ttl)
                case actions.Close(number):
                    self._connections.pop(number).close()

    def connected(self, connection: int) -> None:
        self._speaker.connected(connection, time.monotonic())
        self._wake()

    def received(self, connection: int, data: bytes) -> None:
        self._speaker.receive(connection, data, time.monotonic())
        self._wake()

    def set_blocked(self, connection: int, blocked: bool) -> None:
        self._speaker.set_blocked(connection, blocked, time.monotonic())
        self._wake()

    def disconnected(self, connection: int, cause: str) -> None:
        self._speaker.disconnected(connection, cause, time.monotonic())
        self._wake()

    def _heard(self, interface: str | None, source: Address, data: bytes) -> None:
        self._speaker.receive_hello(interface, source, data, time.monotonic())
        self._wake()

    def _accepted(self, accepted: socket.socket, source: Address) -> None:
        # A key that the speaker has asked for is not in force until its action is carried out.
        due = (*self._due, *self._speaker.node.actions)
        keys_due = (action.address for action in due if isinstance(action, actions.SetKey))
        if source in self._unprotected or source in keys_due:
            accepted.close()
            return
        number = self._speaker.accept(source, time.monotonic())
        self._connections[number] = Connection(number, accepted, self)
        self._wake()

    def _hello_socket(self, version: int, name: str | None) -> HelloSocket:
        if (version, name) not in self._hellos:
            interface = None if name is None else self._interfaces[name]
            counters = self._speaker.node.counters
            self._hellos[version, name] = HelloSocket(version, interface, self._heard, counters)
        return self._hellos[version, name]

    def _send_hello(self, action: actions.SendHello) -> None:
        channel = action.channel
        if channel not in self._speaker.discovery.channels:
            return
        try:
            opened = self._hello_socket(channel.version, channel.interface)
        except OSError as error:
            log.warning("Hellos %s cannot be sent: %s", channel, error.strerror)
        else:
            opened.send(action.data, self._listeners[channel.version].address, channel.target)

    def _set_key(self, address: Address, key: bytes) -> None:
        self._unprotected.discard(address)
        if key:
            self._keys[address] = key
        else:
            self._keys.pop(address, None)
        try:
            if listener := self._listeners.get(address.version):
                listener.set_key(address, key)
        except OSError as error:
            if key:
                self._unprotected.add(address)
                log.error(
                    "%s is refused: its TCP MD5 key cannot be set: %s", address, error.strerror
                )

    def _connect(self, number: int, address: Address) -> None:
        if number not in self._speaker.peers.sessions:
            return
        try:
            opened = open_socket(address.version, socket.SOCK_STREAM)
            connection = self._connections[number] = Connection(number, opened, self)
            source = self._listeners[address.version].address
            connection.connect(source, address, self._keys.get(address, b""))
        except OSError as error:
            self.disconnected(number, explain(error.errno))
