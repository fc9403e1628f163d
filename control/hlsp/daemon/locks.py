"""Keeps a second daemon from the first one's saved state, and from its tables."""

import fcntl
import os
import re
import time
from contextlib import suppress
from pathlib import Path

from hlsp.errors import HlspError

WAIT = 2.0  # a daemon that has just been killed takes a moment to let go


def lock_file(path: Path) -> int:
    """Returns the descriptor that holds the lock, or raises OSError."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    if not _take(descriptor):
        holder = os.read(descriptor, 16).decode(errors="replace").strip()
        os.close(descriptor)
        raise OSError(f"another daemon (process {holder}) is using it")
    os.ftruncate(descriptor, 0)
    os.write(descriptor, b"%d\n" % os.getpid())
    return descriptor


def lock_network() -> int:
    """A second daemon would adopt the first one's entries, and then sweep them away.

    Any user can lock a namespace, so only a holder that runs as this one is believed.
    """
    descriptor = os.open("/proc/self/ns/net", os.O_RDONLY)
    if not _take(descriptor):
        held = rf"FLOCK +ADVISORY +WRITE +(\d+) \w+:\w+:{os.fstat(descriptor).st_ino} "
        for holder in re.findall(held, Path("/proc/locks").read_text()):
            with suppress(FileNotFoundError):
                status = Path("/proc", holder, "status").read_text()
                if f"\nUid:\t{os.getuid()}\t" in status:
                    os.close(descriptor)
                    raise HlspError(
                        f"another daemon (process {holder}) runs in this network namespace"
                    )
    return descriptor


def _take(descriptor: int) -> bool:
    deadline = time.monotonic() + WAIT
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
