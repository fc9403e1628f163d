"""Checks of one interface: its driver's XDP, its offloads and its MTU."""

from collections.abc import Iterator

from hlsp.config.daemon import Dataplane
from hlsp.config.forwarding import XdpMode
from hlsp.config.router import RouterConfig
from hlsp.doctor.findings import Finding, Verdict
from hlsp.forwarding.xdp.devices import ONE_PAGE_MTU, attached
from hlsp.forwarding.xdp.forwarder import FORWARD
from hlsp.host.devices import Device, read_device
from hlsp.host.privileges import missing_capabilities
from hlsp.mpls.stack import ENTRY_SIZE
from hlsp.net import Interface

ETHERNET_MTU = 1500

_COALESCING = {"rx-lro": "lro", "rx-gro-hw": "rx-gro-hw"}  # and what `ethtool -K` calls each


class InterfaceChecks:
    def __init__(self, config: RouterConfig, interface: Interface) -> None:
        self._config = config
        self._interface = interface
        self._name = interface.name
        self.device: Device = read_device(interface.name, interface.index)

    def run(self) -> Iterator[Finding]:
        checks = {"link": self._link, "mtu": self._mtu}
        if self._config.dataplane is Dataplane.XDP:
            checks |= {"xdp": self._xdp, "offloads": self._offloads}
        for check, run in checks.items():
            yield Finding(check, *run(), self._name)

    def _link(self) -> tuple[Verdict, str]:
        interface = self._interface
        if not self.device.ethernet and self._config.dataplane is Dataplane.XDP:
            return Verdict.ERROR, 'is not Ethernet, so it needs dataplane = "kernel"'
        if self.device.master is not None and not interface.addresses:
            return Verdict.WARNING, "is a member of a bridge or bond; list that instead"
        if not interface.up:
            return Verdict.WARNING, "is down, or has no carrier"
        if not interface.addresses:
            return Verdict.WARNING, "has no address, so no neighbour is found on it"
        return Verdict.OK, f"up, with {', '.join(map(str, interface.addresses))}"

    def _mtu(self) -> tuple[Verdict, str]:
        mtu = self._interface.mtu
        if (labels := (mtu - ETHERNET_MTU) // ENTRY_SIZE) > 0:
            return Verdict.OK, f"{mtu}: a packet of {ETHERNET_MTU} bytes fits {labels} labels"
        return Verdict.NOTE, (
            f"{mtu}: a packet of {ETHERNET_MTU} bytes fits no label; "
            f"raise it by {ENTRY_SIZE} for each, at both ends"
        )

    def _xdp(self) -> tuple[Verdict, str]:
        device, mode = self.device, self._config.forwarding.xdp_mode
        for how, program in (
            {} if missing_capabilities() else attached(self._interface.index)
        ).items():
            if program.name != FORWARD:
                return Verdict.ERROR, f'already has the program "{program.name}" (ID {program.id})'
            return Verdict.OK, f"hlsp's program is attached, in {how.name.lower()} mode"
        if mode is XdpMode.GENERIC:
            return Verdict.OK, "generic, as configured"
        if device.kind == "vlan":
            return Verdict.NOTE, "is a VLAN, so the program goes on its parent"
        if device.native_xdp is None:
            return Verdict.NOTE, "this kernel does not tell whether the driver has native XDP"
        if not device.native_xdp:
            lack = "its driver has no native XDP"
        elif self._interface.mtu > ONE_PAGE_MTU and not device.multi_buffer_xdp:
            lack = f"its driver may have no native XDP at an MTU above {ONE_PAGE_MTU}"
        else:
            return Verdict.OK, "native"
        if mode is XdpMode.NATIVE:
            return Verdict.ERROR, f'{lack}, and xdp_mode is "native"'
        return Verdict.WARNING, f"{lack}, and generic XDP is slower"

    def _offloads(self) -> tuple[Verdict, str]:
        on = self.device.offloads
        if flags := [flag for feature, flag in _COALESCING.items() if feature in on]:
            off = " ".join(f"{flag} off" for flag in flags)
            cure = f"ethtool -K {self._name} {off}"
            return Verdict.NOTE, f"the NIC merges frames; if XDP will not attach, run `{cure}`"
        if self.device.kind == "veth" and any(each.startswith("tx-checksum") for each in on):
            return Verdict.WARNING, (
                "leaves checksums unfinished, which breaks TCP through an XDP neighbour; "
                f"run `ethtool -K {self._name} tx off`"
            )
        return Verdict.OK, "none is in the way"
