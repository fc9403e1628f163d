"""The settings under /proc/sys/net."""

from contextlib import suppress
from pathlib import Path

from hlsp.forwarding.backend import BackendError

NET = Path("/proc/sys/net")


def get(key: str) -> int | None:
    """None if this kernel has no such setting, or the interface has gone."""
    with suppress(FileNotFoundError):
        return int((NET / key).read_text())
    return None


def put(key: str, value: int) -> None:
    if get(key) not in (value, None):
        try:
            (NET / key).write_text(str(value))
        except FileNotFoundError:
            pass
        except OSError as error:
            raise BackendError(f"cannot set {NET / key} to {value}: {error.strerror}") from None


def route_from(interface: str) -> None:
    put(f"ipv4/conf/{interface}/forwarding", 1)
    put(f"ipv4/conf/{interface}/rp_filter", 0)  # what leaves an LSP may have no route back
