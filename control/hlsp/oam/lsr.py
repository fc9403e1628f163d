"""What LSP ping knows of the router that it runs on, and where an NHLFE leads from there."""

from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import Protocol

from msgspec import Struct

from hlsp.mpls.entries import Nhlfe, Tunnel
from hlsp.mpls.lfib import Lfib
from hlsp.mpls.stack import IMPLICIT_NULL
from hlsp.net import Interface, Prefix
from hlsp.oam.wire.downstream import (
    ALL_ROUTERS,
    Downstream,
    DownstreamLabel,
    FecChange,
    LabelProtocol,
)
from hlsp.oam.wire.fec import Fec, NilFec
from hlsp.rsvp.identity import LspKey

_PROTOCOLS: dict[type, int] = {Prefix: LabelProtocol.LDP, LspKey: LabelProtocol.RSVP}


class Binding(Struct, frozen=True):
    label: int  # as advertised upstream
    egress: bool


class Signalling(Protocol):
    def binding(self, fec: Prefix | LspKey) -> Binding | None: ...

    def fec_of(self, tunnel: Tunnel) -> LspKey | None: ...


class Lsr(Struct):
    router_id: IPv4Address
    lfib: Lfib
    interfaces: Mapping[str, Interface]
    signalling: Signalling
    pipe: bool = False  # TTL does not expire in the tunnels that start here (RFC 3443)

    def downstream(
        self,
        nhlfe: Nhlfe,
        fec: object,
        beneath: tuple[DownstreamLabel, ...] = (),
        pops: int = 0,
    ) -> Downstream | None:
        """What the next router will receive (RFC 8029, 4.5.1). None if the link is down."""
        resolved = self.lfib.resolve_nhlfe(nhlfe)
        interface = self.interfaces.get(resolved.neighbor.interface) if resolved else None
        if resolved is None or interface is None or not interface.up:
            return None
        labels = _labels(nhlfe, fec) + beneath
        changes = [FecChange(push=False)] * pops + _extra_pushes(nhlfe)
        if self.pipe and isinstance(nhlfe.link, Tunnel):
            return Downstream(ALL_ROUTERS[0], 0, interface.mtu, labels, tuple(changes))
        while isinstance(tunnel := nhlfe.link, Tunnel):
            nhlfe, key = self.lfib.tunnels[tunnel], self.signalling.fec_of(tunnel)
            labels = _labels(nhlfe, key) + labels
            changes += [_push(key or NilFec()), *_extra_pushes(nhlfe)]
        address = resolved.neighbor.address
        return Downstream(address, address, interface.mtu, labels, tuple(changes))


def _labels(nhlfe: Nhlfe, fec: object) -> tuple[DownstreamLabel, ...]:
    protocol = _PROTOCOLS.get(type(fec), LabelProtocol.UNKNOWN)
    return tuple(DownstreamLabel(label, protocol) for label in nhlfe.labels or (IMPLICIT_NULL,))


def _push(fec: Fec) -> FecChange:
    return FecChange(True, fec, fec.session.endpoint if isinstance(fec, LspKey) else None)


def _extra_pushes(nhlfe: Nhlfe) -> list[FecChange]:
    """Labels beyond the first have no FEC, and each label needs one."""
    return [_push(NilFec())] * (len(nhlfe.labels) - 1)
