"""The kernel modules and sysctls that MPLS routing needs."""

import errno
import subprocess
from collections.abc import Iterable
from contextlib import suppress

from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.kernel import messages
from hlsp.forwarding.kernel.routes import Hop, Route
from hlsp.forwarding.sysctl import NET, get, put, route_from
from hlsp.mpls.stack import MAX_LABEL
from hlsp.net import Prefix

HIGHEST_LABEL = MAX_LABEL - 1  # platform_labels cannot be raised far enough for the last one

_PLATFORM_LABELS = "mpls/platform_labels"
_NO_INTERFACE = 0x7FFFFFFF
_GROWTH = 4096  # the kernel copies its whole table of labels to enlarge it


def require_modules() -> None:
    if missing := _missing_modules():
        with suppress(FileNotFoundError):
            subprocess.run(["modprobe", "-qa", *missing], capture_output=True)
    if missing := _missing_modules():
        raise BackendError(
            f"the kernel back end needs {' and '.join(missing)}, which `modprobe` could not load; "
            'install a kernel that has MPLS routing, or use dataplane = "xdp"'
        )


def _missing_modules() -> list[str]:
    missing = [] if (NET / "mpls").exists() else ["mpls_router"]
    try:  # the kernel judges the encapsulation before it finds that the interface is impossible
        messages.write(Prefix(4, 0, 32), Route((Hop(_NO_INTERFACE, labels=(16,)),)), replace=False)
    except OSError as error:
        if error.errno == errno.EOPNOTSUPP:
            missing.append("mpls_iptunnel")
    return missing


def set_input(interface: str, *, on: bool) -> None:
    put(f"mpls/conf/{interface}/input", int(on))


def takes_labels(interface: str) -> bool:
    return bool(get(f"mpls/conf/{interface}/input"))


class Settings:
    """Labels are taken on the listed interfaces, and on lo, by which a popped packet returns."""

    def __init__(self) -> None:
        self._listed: set[str] = set()
        self._others: set[str] = set()  # another program switched their input on, so it stays on
        self._room = 0

    def list_interfaces(self, names: Iterable[str], *, adopting: bool = False) -> None:
        listed = {"lo", *names}
        self._release(self._listed - listed)
        if not adopting:
            self._others |= set(filter(takes_labels, listed - self._listed))
        self._listed = listed

    def make_room(self, label: int) -> None:
        """The table only grows, since the kernel deletes the routes that a smaller one loses."""
        if label >= self._room:
            enough = min((label // _GROWTH + 1) * _GROWTH, HIGHEST_LABEL + 1)
            held = get(_PLATFORM_LABELS) or 0
            self._room = held if held > label else enough
            put(_PLATFORM_LABELS, self._room)

    def enforce(self, *, uniform_ttl: bool) -> None:
        highest, self._room = max(self._room - 1, 0), 0
        self.make_room(highest)
        put("mpls/ip_ttl_propagate", int(uniform_ttl))
        route_from("lo")
        for name in self._listed:
            self.enforce_on(name)

    def enforce_on(self, interface: str) -> None:
        if interface in self._listed:
            set_input(interface, on=True)
            put(f"ipv4/conf/{interface}/forwarding", 1)

    def clear(self) -> None:
        self._release(self._listed)

    def _release(self, names: set[str]) -> None:
        for name in names - self._others:
            set_input(name, on=False)
        self._others -= names
