"""LSPs that are Linux interfaces. Their entries are written at once, and their veths after."""

from collections.abc import Iterable, Mapping

from hlsp.forwarding.xdp.fib import Fib, behind_port
from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.forwarding.xdp.refusals import Refusals
from hlsp.forwarding.xdp.wiring import Wiring
from hlsp.mpls.entries import Link, Nhlfe, Port, Resolved


class Ports:
    def __init__(self, fib: Fib, wiring: Wiring, refusals: Refusals) -> None:
        self._fib = fib
        self._wiring = wiring
        self._refusals = refusals
        self._wanted: dict[str, Port] = {}
        self._changed: set[str] = set()
        self._is_wiring = False

    def write(self, ports: Mapping[str, Port | None], links: Mapping[Link, object]) -> None:
        """`links` are those that now resolve differently."""
        for name, port in ports.items():
            delivery = behind_port(name)
            self._fib.next_hops.set_link(delivery, Resolved(delivery) if port else None)
            if port is None:
                self._wanted.pop(name, None)
                continue
            self._wanted[name] = port
            try:
                self._fib.set_port(name, Nhlfe((), port.link) if port.link else None)
            except TableFullError as error:
                self._refusals.complain(f"port {name}", error)
        self._changed.update(ports)
        if links:
            self._changed.update(name for name, port in self._wanted.items() if port.link in links)

    def doubt(self, others: Iterable[str] = ()) -> None:
        """Have `wire` look at every port again, and remove any of `others` that is not one."""
        self._changed.update(self._wanted, others)

    def wire(self) -> bool:
        """Returns whether there was anything to do.

        Making an interface is news to every service, and any of them may commit meanwhile.
        """
        if self._is_wiring or not self._changed:
            return False
        self._is_wiring = True
        try:
            while self._changed:
                name = self._changed.pop()
                if (port := self._wanted.get(name)) is None:
                    self._wiring.remove_port(name)
                    self._fib.remove(name)
                else:
                    carrier = self._fib.next_hops.resolves(port.link)
                    self._wiring.set_port(name, port, self._fib.slot(name), carrier=carrier)
        finally:
            self._is_wiring = False
        return True
