"""The control socket: one JSON request to a connection, answered in JSON lines.

→ {"command": "show lsp", "arguments": {"name": "U16"}}
← {"item": …}                            any number of these, from a command that streams
← {"result": …}  or  {"error": "…", "kind": "refused"}
"""

import asyncio
import errno
import grp
import inspect
import logging
import os
import socket
import stat
import struct
from collections import Counter
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any, get_type_hints

import msgspec

from hlsp.daemon.service import Command
from hlsp.errors import HlspError

log = logging.getLogger(__name__)

MAX_REQUEST = 1 << 20
MAX_CLIENTS = 256  # for each user
PATIENCE = 30.0  # with a client that neither sends nor reads
UCRED = struct.Struct("=iII")  # process, user, group

_encode = msgspec.json.Encoder(enc_hook=str).encode


class Request(msgspec.Struct, forbid_unknown_fields=True):
    command: str
    arguments: dict[str, Any] = {}


class ControlSocket:
    """It is bound at once. Clients then wait in the backlog until `serve`."""

    def __init__(self, path: Path) -> None:
        self.refusals: Counter[str] = Counter()
        self._path = path
        self._commands: Mapping[str, Command] = {}
        self._clients: dict[asyncio.Task[Any], int] = {}  # the user of each
        self._server: asyncio.Server | None = None
        try:
            self._socket = _listen(path)
        except OSError as error:
            raise HlspError(f"socket: {path}: {error.strerror or error}") from None

    def admit(self, group: str | None) -> None:
        """Let `group` connect, as well as root."""
        if group is not None:
            try:
                os.chown(self._path, -1, group_id(group))
            except PermissionError:
                raise HlspError(
                    f"control: group: without CAP_CHOWN, the daemon must be in {group!r} itself; "
                    f"under systemd, add SupplementaryGroups={group} to its unit"
                ) from None
        self._path.chmod(0o600 if group is None else 0o660)

    async def serve(self, commands: Mapping[str, Command]) -> None:
        self._commands = commands
        self._server = await asyncio.start_unix_server(
            self._attend, sock=self._socket, limit=MAX_REQUEST, backlog=MAX_CLIENTS
        )

    def stop_listening(self) -> None:
        self._path.unlink(missing_ok=True)
        (self._server or self._socket).close()

    async def finish(self) -> None:
        """Give the last replies a moment to leave."""
        if self._clients:
            await asyncio.wait(self._clients, timeout=0.2)

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("socket")
        _, user, _ = UCRED.unpack(
            peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, UCRED.size)
        )
        task = asyncio.current_task()
        assert task is not None
        self._clients[task] = user
        writer.transport.set_write_buffer_limits(0)  # `drain` then waits for the last byte
        try:
            await _send(writer, await self._answer(user, reader, writer))
        except TimeoutError:
            self.refusals["stalled_clients"] += 1
        except (ConnectionError, asyncio.CancelledError):  # it left, or the daemon is leaving
            pass
        finally:
            del self._clients[task]
            writer.transport.abort()

    async def _answer(
        self, user: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> dict[str, object]:
        try:
            request = await self._receive(user, reader)
            command = self._find(request.command, user)
            result = command(**_checked(request, command))
            if inspect.isasyncgen(result):
                await _stream(result, reader, writer)
                result = None
            elif inspect.isawaitable(result):
                result = await result
        except HlspError as error:
            self.refusals["refused_commands"] += 1
            return {"error": str(error), "kind": getattr(error, "kind", "refused")}
        except (TimeoutError, ConnectionError):
            raise
        except Exception as error:
            log.exception("internal error in a command")
            return {
                "error": f"internal error ({error!r}); see the daemon's log",
                "kind": "internal",
            }
        return {"result": result}

    async def _receive(self, user: int, reader: asyncio.StreamReader) -> Request:
        if sum(other == user for other in self._clients.values()) > MAX_CLIENTS:
            raise HlspError(f"this user has {MAX_CLIENTS} connections open, which is the most")
        try:
            async with asyncio.timeout(PATIENCE):
                line = await reader.readline()
        except ValueError:
            raise HlspError(f"the request is longer than {MAX_REQUEST} bytes") from None
        try:
            return msgspec.json.decode(line, type=Request)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise HlspError(f"the request is not understood: {error}") from None

    def _find(self, name: str, user: int) -> Command:
        if name not in self._commands:
            raise HlspError(f"no command is called {name!r}; try {', '.join(self._commands)}")
        if user not in (0, os.geteuid()) and not name.startswith("show "):
            raise HlspError(f"only root may {name}")
        return self._commands[name]


def group_id(name: str) -> int:
    try:
        return grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        raise HlspError(f"control: group: this machine has no group {name!r}") from None


def _listen(path: Path) -> socket.socket:
    path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise OSError("exists, and is not a socket")
        probe.setblocking(False)
        if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
            raise OSError("another daemon is listening there")
        path.unlink()
    listener = socket.socket(socket.AF_UNIX)
    os.fchmod(listener.fileno(), 0o600)  # the file takes this mode, so it is never open to others
    listener.bind(str(path))
    listener.listen(MAX_CLIENTS)
    return listener


def _checked(request: Request, command: Command) -> dict[str, Any]:
    hints = get_type_hints(command, include_extras=True)
    try:
        inspect.signature(command).bind(**request.arguments)
    except TypeError as error:
        raise HlspError(f"{request.command}: {error}") from None
    arguments = {}
    for name, value in request.arguments.items():
        try:
            arguments[name] = msgspec.convert(
                value, hints.get(name, Any), dec_hook=lambda kind, text: kind(text)
            )
        except msgspec.ValidationError as error:
            raise HlspError(f"{request.command}: {name}: {error}") from None
    return arguments


async def _send(writer: asyncio.StreamWriter, reply: dict[str, object]) -> None:
    writer.write(_encode(reply) + b"\n")
    async with asyncio.timeout(PATIENCE):
        await writer.drain()


async def _stream(
    items: AsyncGenerator[object, Any], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Send the items until they end, or the client leaves."""

    async def send_all() -> None:
        async with aclosing(items):
            async for item in items:
                await _send(writer, {"item": item})

    sending = asyncio.create_task(send_all())
    leaving = asyncio.create_task(reader.read(1))
    try:
        await asyncio.wait([sending, leaving], return_when=asyncio.FIRST_COMPLETED)
    finally:
        sending.cancel()
        leaving.cancel()
        await asyncio.gather(sending, leaving, return_exceptions=True)
    if not sending.cancelled():
        sending.result()
