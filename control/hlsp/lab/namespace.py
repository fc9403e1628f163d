"""A named network namespace: commands that run in it, and sockets that are opened in it."""

import ctypes
import os
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hlsp.errors import HlspError

_DIRECTORY = Path("/run/netns")
_CLONE_NEWNS, _CLONE_NEWNET = 0x20000, 0x40000000
_MS_REC, _MS_SLAVE, _MNT_DETACH = 0x4000, 0x80000, 2
_libc = ctypes.CDLL(None, use_errno=True)


class LabError(HlspError):
    """A lab could not be built, or something in it did not do as asked."""


def run(
    *command: str, stdin: str = "", check: bool = True, timeout: float = 120
) -> subprocess.CompletedProcess[str]:
    try:
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=timeout)
    except FileNotFoundError:
        raise LabError(f"{command[0]} is not installed; run scripts/setup") from None
    if check and done.returncode:
        output = (done.stderr + done.stdout).strip()
        raise LabError(f"`{' '.join(command)}` failed with status {done.returncode}: {output}")
    return done


class Namespace:
    def __init__(self, name: str) -> None:
        self.name = name
        self.path = _DIRECTORY / name

    @classmethod
    def starting_with(cls, prefix: str) -> list["Namespace"]:
        return [cls(path.name) for path in sorted(_DIRECTORY.glob(f"{prefix}*"))]

    def command(self, *command: str) -> list[str]:
        return ["ip", "netns", "exec", self.name, *command]

    def ip(self, lines: Iterable[str]) -> None:
        run("ip", "-netns", self.name, "-batch", "-", stdin="".join(f"{n}\n" for n in lines))

    def sysctl(self, settings: dict[str, int]) -> None:
        """Write settings under net/, passing over those of features that this kernel lacks."""
        with self.entered():
            for key, value in settings.items():
                with suppress(FileNotFoundError):
                    Path("/proc/sys/net", key).write_text(str(value))

    def join(self) -> None:
        """Move this process in for good, with the namespace's own /sys, as `ip netns exec` does."""
        with self.path.open() as target:
            _enter(target.fileno())
        _check(_libc.unshare(_CLONE_NEWNS))
        _check(_libc.mount(b"", b"/", None, _MS_REC | _MS_SLAVE, None))
        _libc.umount2(b"/sys", _MNT_DETACH)
        _check(_libc.mount(self.name.encode(), b"/sys", b"sysfs", 0, None))

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move this thread in. A socket that it opens meanwhile stays in."""
        with Path("/proc/thread-self/ns/net").open() as home, self.path.open() as target:
            try:
                _enter(target.fileno())
                yield
            finally:
                _enter(home.fileno())


def remove(namespaces: list[Namespace], grace: float = 2.0) -> None:
    """End every process in the namespaces, and delete them with all that they hold."""
    for how in (signal.SIGTERM, signal.SIGKILL):
        for pid in _processes(namespaces):
            with suppress(ProcessLookupError):
                os.kill(pid, how)
        deadline = time.monotonic() + grace
        while _processes(namespaces) and time.monotonic() < deadline:
            time.sleep(0.02)
    deletions = "".join(f"netns delete {namespace.name}\n" for namespace in namespaces)
    run("ip", "-force", "-batch", "-", stdin=deletions)


def _processes(namespaces: list[Namespace]) -> list[int]:
    wanted = {_identity(namespace.path) for namespace in namespaces} - {None}
    pids = (int(path.name) for path in Path("/proc").glob("[0-9]*"))
    return [p for p in pids if p != os.getpid() and _identity(Path(f"/proc/{p}/ns/net")) in wanted]


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:  # the process has ended
        return None
    return status.st_dev, status.st_ino


def _enter(descriptor: int) -> None:
    _check(_libc.setns(descriptor, _CLONE_NEWNET))  # os.setns arrives with Python 3.12


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
