import asyncio
import grp
import itertools
import json
import os
import socket
import stat
import tempfile
import threading
from ipaddress import IPv4Address
from pathlib import Path

import pytest

from hlsp.client import Client, CommandError, UnreachableError
from hlsp.daemon import control
from hlsp.daemon.control import ControlSocket
from hlsp.errors import HlspError
from hlsp.lab.process import wait_for


class Server:
    """A control socket with a few commands, on an event loop in another thread."""

    def __init__(self, path):
        self.path = path
        self.control = ControlSocket(path)
        self.client = Client(path)
        self.stream_ended = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve()])
        self._thread.start()

    def connect(self, request=b""):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(30)
        connection.connect(str(self.path))
        if request:  # even sending nothing fails once the server has refused
            connection.sendall(request)
        return connection

    def stop(self):
        self.client.call("stop")
        self._thread.join()

    async def _serve(self):
        def show_sum(address: IPv4Address, offset: int = 1):
            return address + offset

        async def count(to: int, padding: int = 0):
            try:
                for number in range(to):
                    yield [number, "x" * padding]
                raise HlspError("no more")
            finally:
                self.stream_ended.set()

        async def idle():
            try:
                yield "waiting"
                await asyncio.Future()
            finally:
                self.stream_ended.set()

        stopping = asyncio.Event()
        commands = {"show sum": show_sum, "count": count, "idle": idle, "fault": lambda: 1 / 0}
        await self.control.serve(commands | {"stop": lambda: stopping.set()})
        await stopping.wait()
        self.control.stop_listening()
        await self.control.finish()


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder, "hlsp.sock")


@pytest.fixture
def server(path):
    server = Server(path)
    yield server
    server.stop()
    assert not path.exists()


def answers(server):
    return server.client.show("sum", address="192.0.2.1") == "192.0.2.2"


def test_arguments_are_converted_by_the_handlers_annotations(server):
    assert server.client.show("sum", address=IPv4Address("192.0.2.1"), offset=8) == "192.0.2.9"


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("show sun", {}, "no command is called 'show sun'; try show sum, count"),
        ("show sum", {}, "show sum: missing a required argument: 'address'"),
        ("show sum", {"address": "pe1"}, "show sum: address: Expected 4 octets"),
        ("count", {"to": "3"}, "count: to: Expected `int`, got `str`"),
        ("count", {"to": 3, "by": 2}, "count: got an unexpected keyword argument 'by'"),
        ("fault", {}, r"internal error \(ZeroDivisionError"),
    ],
)
def test_a_command_that_fails_says_why_and_harms_nothing(server, command, arguments, message):
    with pytest.raises(CommandError, match=message):
        server.client.call(command, **arguments)
    assert answers(server)


@pytest.mark.parametrize(
    "line",
    [
        b"show status",
        b'{"command": "\xff"}',
        b"[]",
        b'{"command": 1}',
        b'{"arguments":{"a":' + b"[" * 50_000,
    ],
    ids=range(5),
)
def test_a_malformed_request_is_answered_with_an_error(server, line):
    with server.connect(line + b"\n") as connection:
        assert "not understood" in json.loads(connection.recv(4096))["error"]


def test_an_endless_request_is_cut_short(server):
    with server.connect(b" " * (control.MAX_REQUEST + 1)) as connection:
        assert "longer than" in json.loads(connection.recv(4096))["error"]


def test_a_stream_gives_its_items_and_then_its_error(server):
    items = server.client.stream("count", to=3)
    assert [number for number, _ in itertools.islice(items, 3)] == [0, 1, 2]
    with pytest.raises(CommandError, match="no more"):
        next(items)


def test_a_stream_ends_when_its_client_leaves(server):
    items = server.client.stream("idle")
    assert next(items) == "waiting"
    items.close()
    assert server.stream_ended.wait(30)


def test_a_client_that_stops_reading_stalls_nothing_and_is_dropped(server, monkeypatch):
    request = b'{"command": "count", "arguments": {"to": 1000, "padding": 1000000}}\n'
    with server.connect(request) as stalled, server.connect():
        stalled.recv(1)
        assert answers(server)
        assert not server.control.refusals
    assert server.stream_ended.wait(30)
    monkeypatch.setattr(control, "PATIENCE", 0.1)
    with server.connect(request):
        wait_for(lambda: server.control.refusals["stalled_clients"])
    monkeypatch.undo()


def test_too_many_connections_are_refused_at_once(server, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(control, "MAX_CLIENTS", 1)
        with server.connect(), server.connect() as second:
            assert "connections open" in json.loads(second.recv(4096))["error"]


def test_the_socket_is_its_owners_alone(server):
    assert stat.S_IMODE(server.path.stat().st_mode) == 0o600


@pytest.mark.root
def test_the_control_group_may_look_and_not_touch(server):
    def ask_as_nobody(request):
        with socket.socket(socket.AF_UNIX) as connection:
            os.seteuid(65534)
            try:
                connection.connect(str(server.path))
            finally:
                os.seteuid(0)
            connection.sendall(json.dumps(request).encode() + b"\n")
            return json.loads(connection.recv(4096))

    show = {"command": "show sum", "arguments": {"address": "192.0.2.1"}}
    with pytest.raises(PermissionError):
        ask_as_nobody(show)
    server.control.admit(grp.getgrgid(os.getegid()).gr_name)
    assert ask_as_nobody(show) == {"result": "192.0.2.2"}
    assert ask_as_nobody({"command": "stop"})["error"] == "only root may stop"


@pytest.mark.root
def test_a_group_that_the_daemon_may_not_give_the_socket_to_is_explained(server):
    os.seteuid(65534)
    try:
        with pytest.raises(HlspError, match="add SupplementaryGroups=root"):
            server.control.admit("root")
    finally:
        os.seteuid(0)


def test_a_live_socket_is_not_taken_over(server):
    with pytest.raises(HlspError, match="another daemon is listening there"):
        ControlSocket(server.path)
    assert answers(server)


def test_a_dead_daemons_socket_is_replaced(path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    with pytest.raises(UnreachableError, match="no daemon is listening"):
        Client(path).show("status")
    server = Server(path)
    assert answers(server)
    server.stop()


def test_a_file_in_the_sockets_place_is_kept(path):
    path.write_text("precious")
    with pytest.raises(HlspError, match="exists, and is not a socket"):
        ControlSocket(path)
    assert path.read_text() == "precious"
