"""A daemon in a lab, with its output in a log file, and waiting for what daemons do."""

import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from hlsp.lab.fork import ForkedDaemon
from hlsp.lab.namespace import LabError

T = TypeVar("T")
Child = subprocess.Popen[bytes] | ForkedDaemon

# An emulated machine is many times slower, so scripts/guest stretches every wait.
PATIENCE = float(os.environ.get("HLSP_LAB_PATIENCE", 1))


def wait_for(condition: Callable[[], T | None], what: str = "", timeout: float = 60) -> T:
    """Poll until `condition` returns something true, and return that."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        if waited > timeout * PATIENCE:
            raise LabError(f"gave up waiting for {what or 'a condition'} after {waited:.0f} s")
        time.sleep(min(0.02 + waited / 20, 0.25) * PATIENCE)
    return result


class Process:
    def __init__(self, command: list[str], log: Path) -> None:
        self.command = command
        self.log_path = log
        self._child: Child | None = None

    @property
    def pid(self) -> int:
        if self._child is None:
            raise LabError(f"{self} is not running")
        return self._child.pid

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def launch(self) -> None:
        if self.running:
            raise LabError(f"{self} is already running")
        with self.log_path.open("ab") as log:
            self._child = self._spawn(log.fileno())

    def check(self) -> None:
        """Raise if it has exited without being told to."""
        if self._child is not None and (status := self._child.poll()) is not None:
            last_words = "\n".join(self.log.splitlines()[-15:])
            raise LabError(f"{self} exited with status {status}:\n{last_words}")

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        """Send a signal that ends it, and return its exit status."""
        os.kill(self.pid, how)
        return self.wait()

    def wait(self) -> int:
        """Return its exit status, once it has done as it was told and exited."""
        if self._child is None:
            raise LabError(f"{self} is not running")
        status = self._child.wait(60 * PATIENCE)
        self._child = None
        return status

    def kill(self) -> None:
        """SIGKILL it and its children, if it runs."""
        if self._child is not None:
            if self._child.returncode is None:
                with suppress(ProcessLookupError):
                    os.kill(self.pid, signal.SIGKILL)  # it may have no group of its own yet
                    os.killpg(self.pid, signal.SIGKILL)
            self.wait()

    def _spawn(self, log: int) -> Child:
        """Its own session keeps it from Ctrl-C, and lets it outlive `hlsp lab up`."""
        return subprocess.Popen(
            self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )

    def __str__(self) -> str:
        return f"{self.log_path.stem} on {self.log_path.parent.name}"
