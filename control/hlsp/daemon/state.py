"""What outlives the daemon: one versioned JSON file for each service, replaced atomically."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec

from hlsp.daemon.locks import lock_file
from hlsp.errors import HlspError

log = logging.getLogger(__name__)

SAVE_DELAY = 0.05
SAVE_SHARE = 0.1  # of the daemon's time, at most, goes to saving a large state that keeps changing

T = TypeVar("T")
Upgrade = Callable[[Any], Any]


class _Envelope(msgspec.Struct):
    version: int
    state: Any


class SavedState(Generic[T]):
    """`upgrades[n]` turns the plain JSON of version n into that of version n + 1."""

    def __init__(
        self, path: Path, kind: type[T], version: int, upgrades: Mapping[int, Upgrade]
    ) -> None:
        self.path = path
        self._kind = kind
        self._version = version
        self._upgrades = upgrades
        self._pending: tuple[Callable[[], T], asyncio.TimerHandle] | None = None
        self._delay = SAVE_DELAY

    def load(self) -> T | None:
        """None if nothing was saved. A file that cannot be used is set aside, with a warning."""
        try:
            return self._decode(self.path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError, msgspec.MsgspecError) as error:
            aside = self.path.with_suffix(".damaged")
            log.warning("%s is damaged (%s): starting without it; see %s", self.path, error, aside)
            with suppress(OSError):
                self.path.replace(aside)
            return None

    def save(self, state: T) -> None:
        """Write it now, or raise OSError and leave the file as it was."""
        self._cancel()
        content = msgspec.json.encode(_Envelope(self._version, state), enc_hook=str)
        draft = self.path.with_suffix(".new")
        with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)

    def save_soon(self, snapshot: Callable[[], T]) -> None:
        """Write `snapshot()` shortly, once for a whole burst of changes, or as the daemon stops."""
        if self._pending is None:
            self._pending = snapshot, asyncio.get_running_loop().call_later(self._delay, self.flush)

    def flush(self) -> None:
        if self._pending is None:
            return
        snapshot, _ = self._pending
        self._cancel()
        began = time.monotonic()
        try:
            self.save(snapshot())
        except OSError as error:
            log.warning("%s cannot be saved: %s", self.path, error.strerror)
        self._delay = max(SAVE_DELAY, (time.monotonic() - began) / SAVE_SHARE)

    def clear(self) -> None:
        self._cancel()
        self.path.unlink(missing_ok=True)

    def _cancel(self) -> None:
        if self._pending is not None:
            self._pending[1].cancel()
            self._pending = None

    def _decode(self, content: bytes) -> T:
        saved = msgspec.json.decode(content, type=_Envelope)
        while saved.version in self._upgrades:
            saved = _Envelope(saved.version + 1, self._upgrades[saved.version](saved.state))
        if saved.version != self._version:
            raise ValueError(f"its version is {saved.version}, and this release's {self._version}")
        return msgspec.convert(
            saved.state, self._kind, dec_hook=lambda kind, text: kind(text), str_keys=True
        )


class StateDirectory:
    """It belongs to one daemon at a time, until `close` or that daemon's death."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = lock_file(path / "lock")
        except OSError as error:
            raise HlspError(f"state_dir: {path}: {error.strerror or error}") from None
        self._files: list[SavedState[Any]] = []

    def file(
        self, name: str, kind: type[T], version: int, upgrades: Mapping[int, Upgrade] | None = None
    ) -> SavedState[T]:
        """`kind` is any type that msgspec knows. An IPv4Address or the like is kept as text."""
        saved = SavedState(self.path / f"{name}.json", kind, version, upgrades or {})
        self._files.append(saved)
        return saved

    def close(self) -> None:
        for saved in self._files:
            saved.flush()
        os.close(self._lock)
