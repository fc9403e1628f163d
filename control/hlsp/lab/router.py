"""The hlsp daemon of one router in a lab."""

import signal
import sys
from pathlib import Path
from typing import Any

import tomli_w

from hlsp.client import Client, CommandError, UnreachableError
from hlsp.lab.configs import SOCKET_FILE
from hlsp.lab.fork import ForkedDaemon
from hlsp.lab.namespace import Namespace
from hlsp.lab.process import PATIENCE, Child, Process, wait_for
from hlsp.lab.topology import Table

HLSP = (sys.executable, "-m", "hlsp")


class Router(Process):
    """`config` holds the tables of its file, which `start` and `reload` write out."""

    def __init__(self, namespace: Namespace, directory: Path, config: Table, *, fork: bool) -> None:
        self.fork = fork
        self._namespace = namespace
        self.config = config
        self.config_path = directory / "hlsp.toml"
        self.client = Client(directory / SOCKET_FILE, 60 * PATIENCE)
        command = namespace.command(*HLSP, "run", "-c", str(self.config_path))
        super().__init__(command, directory / "hlsp.log")

    def launch(self) -> None:
        self.config_path.write_text(tomli_w.dumps(self.config))
        super().launch()

    def start(self) -> None:
        self.launch()
        self.wait_ready()

    def wait_ready(self) -> None:
        wait_for(self._answers, f"{self} to start", timeout=120)

    def restart(self) -> None:
        """SIGKILL it, which leaves it forwarding, and start it again."""
        self.stop(signal.SIGKILL)
        self.start()

    def reload(self) -> None:
        self.config_path.write_text(tomli_w.dumps(self.config))
        self.client.reload()

    def show(self, what: str, /, **arguments: object) -> Any:
        self.check()
        return self.client.show(what, **arguments)

    def lsps(self, role: str | None = None) -> dict[str, Table]:
        """`show lsp` by name, for one role or all."""
        return {lsp["name"]: lsp for lsp in self.show("lsp") if role in (None, lsp["role"])}

    def _spawn(self, log: int) -> Child:
        if not self.fork:
            return super()._spawn(log)
        dataplane = self.config.get("dataplane", "xdp")
        return ForkedDaemon(self._namespace, self.config_path, dataplane, log)

    def _answers(self) -> bool:
        try:
            self.show("status")
        except (UnreachableError, CommandError):
            return False
        return True
