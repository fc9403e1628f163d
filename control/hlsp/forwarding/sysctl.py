"""The settings under /proc/sys/net."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from hlsp.forwarding.backend import BackendError
from hlsp.net import Interface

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


def route_ipv6(interfaces: Mapping[str, Interface], listed: Iterable[str]) -> None:
    """IPv6 has one switch for all interfaces, so it is left alone until hlsp's have addresses."""
    present = filter(None, map(interfaces.get, ("lo", *listed)))
    addresses = (own.ip for interface in present for own in interface.addresses)
    if any(ip.version == 6 and not (ip.is_link_local or ip.is_loopback) for ip in addresses):
        put("ipv6/conf/all/forwarding", 1)
