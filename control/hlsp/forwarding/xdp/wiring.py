"""Keeps the program on the listed interfaces, on the local pair and on the ports."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from hlsp.config.forwarding import XdpMode
from hlsp.forwarding import sysctl
from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.attachments import Arrival, Attachments, refuse_stranger
from hlsp.forwarding.xdp.bpf import Program
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import Role
from hlsp.forwarding.xdp.pairs import LOCAL, LOCAL_MTU, Pairs
from hlsp.host.interfaces import Interfaces
from hlsp.mpls.entries import Port
from hlsp.net import Interface

log = logging.getLogger(__name__)

ONE_BUFFER_MTU = 2000  # some drivers' buffers are half a page

_LOCAL_SHAPE = Port(None, (), LOCAL_MTU)


def check_listed(interfaces: Interfaces, names: Sequence[str]) -> None:
    """Raise BackendError, before anything has changed, if one of them cannot have the program."""
    for interface in filter(None, map(interfaces.get, names)):
        device = devices.device_of(interface.index)
        if not device.is_ethernet:
            raise BackendError(
                f'{interface.name} is not an Ethernet interface, so it needs dataplane = "kernel"'
            )
        refuse_stranger(interfaces, device.index)


class Wiring:
    def __init__(
        self, forwarder: Forwarder, relay: Program, interfaces: Interfaces, mode: XdpMode
    ) -> None:
        self.pairs = Pairs(interfaces)
        self._relay = relay
        self._interfaces = interfaces
        self._attachments = Attachments(forwarder, interfaces, mode)
        self._relayed_at = 0
        self._listed: Sequence[str] = ()
        self._seen: dict[str, tuple[Interface, list[Arrival]]] = {}
        self._own: dict[str, list[Arrival]] = {}
        self._complaints: dict[str, str] = {}

    def set_listed(self, names: Sequence[str]) -> None:
        """Raises BackendError if one that is present cannot have the program."""
        self._listed = names
        for name in self._seen.keys() - names:
            del self._seen[name]
        for name in names:
            self._follow_listed(name)
        self._prune()

    def follow_interfaces(self) -> None:
        for name in self._listed:
            with self.complaining(name):
                self._follow_listed(name)
        with self.complaining(LOCAL):
            self.set_local()
        self._prune()

    def set_local(self) -> None:
        self.pairs.make(LOCAL, LOCAL_MTU)
        self._attach_own(LOCAL, Role.LOCAL)
        if self._relayed_at != (index := self._interfaces[LOCAL].index):
            try:
                devices.filter_ingress(index, self._relay)
            except FileNotFoundError:
                raise BackendError(
                    "the kernel has no tc for BPF; run `modprobe -a sch_ingress cls_bpf`"
                ) from None
            self._relayed_at = index
        self.pairs.shape(LOCAL, _LOCAL_SHAPE, carrier=True)

    def set_port(self, name: str, port: Port, slot: int, *, carrier: bool) -> None:
        with self.complaining(name):
            self.pairs.make(name, port.mtu)
            self._attach_own(name, Role.PORT, slot)
            self.pairs.shape(name, port, carrier=carrier)

    def remove_port(self, name: str) -> None:
        with self.complaining(name):
            self.pairs.remove(name)
        self._own.pop(name, None)
        self._prune()

    def detach_unused(self) -> None:
        """An earlier daemon may have listed other interfaces."""
        self._prune([interface.index for interface in self._interfaces.values()])

    def remove_all(self) -> None:
        self._seen.clear()
        self._own.clear()
        self.detach_unused()
        for name in (*self.pairs.ports(), LOCAL):
            self.remove_port(name)

    @contextmanager
    def complaining(self, name: str) -> Iterator[None]:
        """One interface's trouble is logged, once, and holds up no other."""
        try:
            yield
        except (BackendError, OSError) as error:
            if self._complaints.get(name) != str(error):
                log.error("%s cannot forward labels: %s", name, error)
            self._complaints[name] = str(error)
        else:
            self._complaints.pop(name, None)

    def _follow_listed(self, name: str) -> None:
        interface = self._interfaces.get(name)
        if interface is None:
            self._seen.pop(name, None)
        elif name not in self._seen or self._seen[name][0] != interface:
            check_listed(self._interfaces, [name])
            device = devices.device_of(interface.index)
            role = Role.VETH if device.is_veth else Role.LISTED
            arrival = Arrival(
                device.index,
                device.vlan,
                role,
                0,
                interface.index,
                interface.mac,
                interface.mtu > ONE_BUFFER_MTU,
            )
            if device.vlan and (parent := self._interfaces.by_index(device.index)):
                with suppress(OSError):  # the driver has no such switch
                    devices.keep_vlan_tags(parent.name)
            sysctl.route_from(name)
            self._attachments.arrivals.set(arrival)
            self._attachments.attach(device.index)
            self._seen[name] = interface, [arrival]

    def _attach_own(self, front: str, role: Role, slot: int = 0) -> None:
        self._own[front] = list(self.pairs.arrivals(front, role, slot))
        for arrival in self._own[front]:
            self._attachments.arrivals.set(arrival)
            self._attachments.attach(arrival.device, is_own=True)

    def _prune(self, candidates: Sequence[int] = ()) -> None:
        groups = [*self._own.values(), *(arrivals for _, arrivals in self._seen.values())]
        self._attachments.keep_only((each for group in groups for each in group), candidates)
