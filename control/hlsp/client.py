"""The Python client of a daemon's control socket."""

import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hlsp.errors import HlspError

__all__ = ["DEFAULT_SOCKET", "Client", "CommandError", "HlspError", "UnreachableError"]

DEFAULT_SOCKET = Path("/run/hlsp/hlsp.sock")
SOCKET_VARIABLE = "HLSP_SOCKET"


class UnreachableError(HlspError):
    """No daemon answers on the socket."""


class CommandError(HlspError):
    """The daemon refused the command. `kind` is "config" when a configuration was wrong."""

    def __init__(self, message: str, kind: str = "refused") -> None:
        super().__init__(message)
        self.kind = kind


class Client:
    """Each call makes its own connection, so a client outlives a restart of the daemon."""

    def __init__(
        self, path: str | os.PathLike[str] | None = None, timeout: float | None = 60.0
    ) -> None:
        self.path = Path(path or os.environ.get(SOCKET_VARIABLE) or DEFAULT_SOCKET)
        self.timeout = timeout

    def show(self, what: str, /, **arguments: object) -> Any:
        """What `hlsp show WHAT --json` prints."""
        return self.call(f"show {what}", **arguments)

    def reload(self) -> None:
        self.call("reload")

    def add_lsp(self, name: str, to: str, **keys: object) -> None:
        """Signal an LSP, given the keys of an `[[lsp]]` table. It stays until `remove_lsp`."""
        self.call("add lsp", lsp={"name": name, "to": to, **keys})

    def remove_lsp(self, name: str) -> None:
        self.call("remove lsp", name=name)

    def call(self, command: str, /, **arguments: object) -> Any:
        *_, last = self._replies(command, arguments, self.timeout)
        return last["result"]

    def stream(self, command: str, /, **arguments: object) -> Iterator[Any]:
        """The items of a command that answers bit by bit. Closing the iterator ends the command."""
        for reply in self._replies(command, arguments, None):
            if "item" in reply:
                yield reply["item"]

    def _replies(
        self, command: str, arguments: dict[str, object], timeout: float | None
    ) -> Iterator[dict[str, Any]]:
        request = json.dumps({"command": command, "arguments": arguments}, default=str)
        try:
            with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as lines:
                connection.settimeout(timeout)
                connection.connect(str(self.path))
                connection.sendall(request.encode() + b"\n")
                while (line := lines.readline()).endswith(b"\n"):
                    reply = json.loads(line)
                    if "error" in reply:
                        raise CommandError(reply["error"], reply["kind"])
                    yield reply
                    if "result" in reply:
                        return
        except OSError as error:
            raise UnreachableError(self._explain(error)) from None
        raise UnreachableError(f"the daemon at {self.path} stopped before it had answered")

    def _explain(self, error: OSError) -> str:
        match error:
            case FileNotFoundError() | ConnectionRefusedError():
                return (
                    f"no daemon is listening on {self.path}; start `hlsp run`, "
                    f"or name its socket with --socket or {SOCKET_VARIABLE}"
                )
            case PermissionError():
                return f"{self.path} is closed to this user; run as root"
            case TimeoutError():
                return f"the daemon at {self.path} did not answer in {self.timeout:g} s"
        return f"{self.path}: {error.strerror or error}"
