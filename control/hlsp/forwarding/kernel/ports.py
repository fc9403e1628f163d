"""Veth pairs that join the kernel's label table to its IP stack.

What is sent through a port reaches its pair's back, where tc pushes a private label; that label's
route then enters the LSP. A route out of the back delivers to the port.
"""

import re
from collections.abc import Container

from msgspec import Struct

from hlsp.forwarding import sysctl
from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.kernel import settings
from hlsp.forwarding.veth import Veths, iproute2
from hlsp.host.interfaces import Interfaces
from hlsp.mpls.entries import Port

# A pair that takes no labels: a packet popped into it is routed as IP, or else dropped.
IP_ONLY, IP_ONLY_BACK = "hlsp-ip", "hlsp-ip-back"

_PRIVATE_LABELS = range(settings.HIGHEST_LABEL, settings.HIGHEST_LABEL - 4096, -1)
_BACK = re.compile(r"hlsp-(\d{7})")
_LARGEST_MTU = 65535


class Pair(Struct):
    label: int
    port: Port | None = None  # as it was last shaped

    @property
    def back(self) -> str:
        return f"hlsp-{self.label}"


class Ports:
    """`ilm` holds the labels that are in use, and so cannot be private."""

    def __init__(self, interfaces: Interfaces, ilm: Container[object]) -> None:
        self._interfaces = interfaces
        self._ilm = ilm
        self._veths = Veths(interfaces)
        self.pairs: dict[str, Pair] = {}
        for back in interfaces:
            if match := _BACK.fullmatch(back):
                name = self._veths.other_end(back)
                self.pairs[name] = Pair(int(match[1]), self._veths.read(name))

    def set(self, name: str, port: Port, *, carrier: bool) -> Pair:
        if name not in self._interfaces or name not in self.pairs:
            self._create(name)
        pair = self.pairs[name]
        self._veths.shape(name, pair.back, pair.port, port, carrier=carrier)
        pair.port = port
        for end in (name, pair.back):
            settings.set_input(end, on=True)
        sysctl.route_from(name)
        return pair

    def remove(self, name: str) -> None:
        self._veths.delete(self.pairs.pop(name).back)

    def ip_only(self) -> int:
        """The index of the interface through which only IP packets go on."""
        if IP_ONLY_BACK not in self._interfaces:
            self._veths.add(IP_ONLY, IP_ONLY_BACK, _LARGEST_MTU)
            sysctl.route_from(IP_ONLY)
            self._veths.bring_up(IP_ONLY, IP_ONLY_BACK)
        return self._interfaces[IP_ONLY_BACK].index

    def clear(self) -> None:
        for name in list(self.pairs):
            self.remove(name)
        self._veths.delete(IP_ONLY_BACK)

    def _create(self, name: str) -> None:
        pair = Pair(self.pairs[name].label if name in self.pairs else self._free_label())
        self._veths.add(name, pair.back)
        try:
            iproute2(
                "tc",
                f"qdisc add dev {pair.back} clsact\n"
                f"filter add dev {pair.back} ingress matchall "
                f"action mpls push label {pair.label} ttl 255 pipe action skbedit ptype host",
            )
        except BackendError as error:
            self._veths.delete(pair.back)
            modules = "sch_ingress, cls_matchall, act_mpls and act_skbedit"
            raise BackendError(f"it needs the modules {modules}: {error}") from None
        self.pairs[name] = pair

    def _free_label(self) -> int:
        taken = {pair.label for pair in self.pairs.values()}
        for label in _PRIVATE_LABELS:
            if label not in taken and label not in self._ilm:
                return label
        raise BackendError(f"the kernel back end has room for {len(_PRIVATE_LABELS)} ports")
