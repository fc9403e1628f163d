"""Keeps the program on the interfaces that need it, and tells it the role of each."""

import logging
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from itertools import starmap

from msgspec import Struct

from hlsp.config.forwarding import XdpMode
from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.bpf import Program
from hlsp.forwarding.xdp.devices import Mode
from hlsp.forwarding.xdp.forwarder import FORWARD, Forwarder
from hlsp.forwarding.xdp.layout import DOOR_JUMBO, INTERFACE, INTERFACE_PROBES, INTERFACES, Role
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
    is_jumbo: bool = False


def port_slots(forwarder: Forwarder) -> dict[int, int]:
    """The slot of each port, by its interface's index."""
    rows = starmap(Arrival, INTERFACE.iter_unpack(forwarder.maps["interfaces"].memory()))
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


class Arrivals:
    """The `interfaces` and `doors` tables."""

    def __init__(self, forwarder: Forwarder) -> None:
        self._table = forwarder.maps["interfaces"].memory()
        self._doors = forwarder.maps["doors"].memory().cast("Q")
        self._rows: dict[int, Arrival] = {}
        self._places: dict[tuple[int, int], int] = {}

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
            self._write(place, arrival)
            self._set_door(arrival, is_open=arrival.role in (Role.LISTED, Role.VETH))

    def keep_only(self, wanted: Set[tuple[int, int]]) -> None:
        """By device and VLAN."""
        for key in self._places.keys() - wanted:
            place = self._places.pop(key)
            self._set_door(self._rows.pop(place), is_open=False)
            self._write(place, Arrival(0, 0, Role.NONE))

    def _write(self, place: int, row: Arrival) -> None:
        # pack_into would clear the row first, and a packet might see that.
        packed = INTERFACE.pack(row.device, row.vlan, row.role, row.slot, row.index, row.mac)
        self._table[place * INTERFACE.size : (place + 1) * INTERFACE.size] = packed

    def _set_door(self, arrival: Arrival, *, is_open: bool) -> None:
        """Two devices may share a place. Frames from the one that has no door are only slower."""
        if not arrival.vlan:
            door = int.from_bytes(arrival.mac, "little") << 16 ^ arrival.device
            self._doors[arrival.device % INTERFACES] = is_open * (
                door ^ DOOR_JUMBO * arrival.is_jumbo
            )


class Attachments:
    def __init__(self, forwarder: Forwarder, interfaces: Interfaces, mode: XdpMode) -> None:
        self.arrivals = Arrivals(forwarder)
        self._forwarder = forwarder
        self._interfaces = interfaces
        self._mode = mode
        self._attached: set[int] = set()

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
        self.arrivals.keep_only(wanted)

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
