"""Keeps the program on the interfaces that need it, and tells it the role of each."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress

from msgspec import Struct

from hlsp.config.forwarding import XdpMode
from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.bpf import Program
from hlsp.forwarding.xdp.devices import Mode
from hlsp.forwarding.xdp.forwarder import FORWARD, Forwarder
from hlsp.forwarding.xdp.layout import INTERFACE, INTERFACE_PROBES, INTERFACES, U32, Role
from hlsp.host.interfaces import Interfaces

log = logging.getLogger(__name__)


class Arrival(Struct, frozen=True):
    """A row of the `interfaces` map: what to do with frames from one device and VLAN."""

    device: int
    vlan: int
    role: Role
    slot: int = 0
    index: int = 0  # the interface that the daemon is told of
    mac: bytes = bytes(6)


def port_slots(forwarder: Forwarder) -> dict[int, int]:
    """The slot of each port, by its interface's index."""
    rows = (Arrival(*INTERFACE.unpack(row)) for _, row in forwarder.maps["interfaces"].items())
    return {row.index: row.slot for row in rows if row.role == Role.PORT}


def refuse_stranger(interfaces: Interfaces, index: int) -> None:
    name = _name(interfaces, index)
    for mode, other in devices.attached(index).items():
        if other.name != FORWARD:
            flag = "xdpgeneric" if mode is Mode.GENERIC else "xdp"
            raise BackendError(
                f'{name} already has the XDP program "{other.name}" (ID {other.id}); stop its '
                f"owner, or remove it with `ip link set dev {name} {flag} off`"
            )


def _name(interfaces: Interfaces, index: int) -> str:
    interface = interfaces.by_index(index)
    return interface.name if interface else str(index)


def our_program(index: int) -> Program | None:
    return next((p for p in devices.attached(index).values() if p.name == FORWARD), None)


class Attachments:
    def __init__(self, forwarder: Forwarder, interfaces: Interfaces, mode: XdpMode) -> None:
        self._forwarder = forwarder
        self._interfaces = interfaces
        self._mode = mode
        self._map = forwarder.maps["interfaces"]
        self._rows: dict[int, Arrival] = {}
        self._places: dict[tuple[int, int], int] = {}
        self._attached: set[int] = set()

    def set(self, arrival: Arrival) -> None:
        """Write a row. It takes effect once its device is attached."""
        key = arrival.device, arrival.vlan
        if key not in self._places:
            first = arrival.device * 61 + arrival.vlan
            probes = ((first + probe) % INTERFACES for probe in range(INTERFACE_PROBES))
            place = next((place for place in probes if place not in self._rows), None)
            if place is None:
                raise BackendError("the XDP program's table of interfaces is full")
            self._places[key] = place
        if self._rows.get(place := self._places[key]) != arrival:
            self._rows[place] = arrival
            row = arrival.device, arrival.vlan, arrival.role, arrival.slot, arrival.index
            self._map.put(U32.pack(place), INTERFACE.pack(*row, arrival.mac))

    def attach(self, index: int, *, is_own: bool = False) -> None:
        """An older hlsp program is replaced in one step. Anybody else's is an error."""
        if index in self._attached:
            return
        refuse_stranger(self._interfaces, index)
        name, found = _name(self._interfaces, index), devices.attached(index)
        wanted = XdpMode.AUTO if is_own else self._mode
        refusal = None
        for mode in _MODES[wanted] if wanted is not XdpMode.AUTO or not found else found:
            try:
                self._attach_in(index, mode, found)
            except OSError as error:
                refusal = refusal or error
                continue
            if refusal is not None:
                log.warning(
                    "%s has no native XDP (%s), so it forwards in the slower generic mode",
                    name,
                    refusal.strerror,
                )
            self._attached.add(index)
            return
        assert refusal is not None
        raise BackendError(
            f"XDP cannot be attached to {name} in {wanted} mode: {refusal.strerror}; "
            'its driver or its MTU may need xdp_mode = "generic" in [forwarding]'
        )

    def keep_only(self, arrivals: Iterable[Arrival], candidates: Iterable[int] = ()) -> None:
        """Remove every other row, and detach from the devices that are left with none."""
        wanted = {(arrival.device, arrival.vlan) for arrival in arrivals}
        for index in self._attached.union(candidates) - {device for device, _ in wanted}:
            self._attached.discard(index)
            with suppress(OSError):  # the interface has gone
                for mode, program in devices.attached(index).items():
                    if program.name == FORWARD:
                        devices.replace_program(index, mode, program, None)
        for key in self._places.keys() - wanted:
            place = self._places.pop(key)
            del self._rows[place]
            self._map.put(U32.pack(place), bytes(INTERFACE.size))

    def _attach_in(self, index: int, mode: Mode, found: Mapping[Mode, Program]) -> None:
        program = self._forwarder.program
        for other_mode in found.keys() - {mode}:
            devices.replace_program(index, other_mode, found[other_mode], None)
        if mode not in found or found[mode].id != program.id:
            devices.replace_program(index, mode, found.get(mode), program)


_MODES = {
    XdpMode.AUTO: (Mode.NATIVE, Mode.GENERIC),
    XdpMode.NATIVE: (Mode.NATIVE,),
    XdpMode.GENERIC: (Mode.GENERIC,),
}
