"""How frames reach each neighbour that is in use, as interfaces and the neighbour table change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress

from hlsp.forwarding.xdp.devices import Device, Transmitters, device_of
from hlsp.forwarding.xdp.fib import behind_port
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import U32, U64, Reach
from hlsp.forwarding.xdp.next_hops import Adjacency
from hlsp.forwarding.xdp.pairs import LOCAL_BACK, back_of
from hlsp.host.machine import Host
from hlsp.mpls.entries import NO_MTU_LIMIT, Neighbor
from hlsp.net import Interface


class Adjacencies:
    """`changed` is told of a neighbour whose adjacency may have changed."""

    def __init__(
        self, forwarder: Forwarder, host: Host, changed: Callable[[Neighbor, Adjacency], None]
    ) -> None:
        self._interfaces = host.interfaces
        self._neighbors = host.neighbors
        self._changed = changed
        self._relayed = forwarder.maps["relayed"]
        self._held: set[Neighbor] = set()
        self._inherited: dict[Neighbor, bytes] = {}
        self._devices: dict[int, tuple[Device, bool]] = {}  # and whether each takes XDP's frames
        self._transmitters = Transmitters(self.refresh)
        host.neighbors.changed.subscribe(self._follow_neighbor)

    def inherit(self, macs: Mapping[Neighbor, bytes]) -> None:
        """The kernel may have forgotten these while no daemon held them. They serve meanwhile."""
        self._inherited = dict(macs)

    def hold(self, neighbor: Neighbor) -> Adjacency:
        self._held.add(neighbor)
        if neighbor != behind_port(neighbor.interface):
            self._neighbors.hold(neighbor)
        return self._find(neighbor)

    def release(self, neighbor: Neighbor) -> None:
        self._held.remove(neighbor)
        self._inherited.pop(neighbor, None)
        if neighbor != behind_port(neighbor.interface):
            self._neighbors.release(neighbor)

    def refresh(self) -> None:
        """Something about the interfaces has changed."""
        self._devices.clear()
        for neighbor in self._held:
            self._changed(neighbor, self._find(neighbor))

    def forget(self, interface: Interface) -> None:
        self._relayed.delete(U32.pack(interface.index))

    def close(self) -> None:
        self._neighbors.changed.unsubscribe(self._follow_neighbor)
        self._transmitters.close()

    def _follow_neighbor(self, neighbor: Neighbor, _: bytes | None) -> None:
        self._inherited.pop(neighbor, None)
        if neighbor in self._held:
            self._changed(neighbor, self._find(neighbor))

    def _find(self, neighbor: Neighbor) -> Adjacency:
        interface = self._interfaces.get(neighbor.interface)
        if interface is None:
            return Adjacency()
        index, mtu = interface.index, min(interface.mtu, NO_MTU_LIMIT)
        if interface.up and neighbor == behind_port(interface.name):
            if back := self._interfaces.get(back_of(interface.name)):
                return Adjacency(
                    Reach.DIRECT, index, back.index, 2 * interface.mac, 0, NO_MTU_LIMIT
                )
        elif interface.up:
            with suppress(OSError):  # it has gone, and the news is on its way
                return self._over(interface, mtu, neighbor)
        return Adjacency(Reach.DOWN, index, mtu=mtu)

    def _over(self, interface: Interface, mtu: int, neighbor: Neighbor) -> Adjacency:
        index = interface.index
        if index not in self._devices:
            device = device_of(index)
            self._devices[index] = device, self._transmitters.accepts(device, mtu)
        device, is_direct = self._devices[index]
        mac = self._neighbors.mac(neighbor) or self._inherited.get(neighbor)
        relay = self._interfaces.get(LOCAL_BACK)
        if mac is None or not device.is_ethernet or relay is None:
            return Adjacency(Reach.UNRESOLVED, index, mtu=mtu)
        macs = mac + interface.mac
        if is_direct:
            return Adjacency(Reach.DIRECT, index, device.index, macs, device.vlan, mtu)
        self._relayed.put(U32.pack(index), interface.mac.ljust(U64.size, b"\0"))
        return Adjacency(Reach.RELAY, index, relay.index, macs, 0, mtu)
