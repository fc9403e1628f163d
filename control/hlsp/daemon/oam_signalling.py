"""What LSP ping asks of RSVP and LDP: which LSP a user means, and what a FEC is bound to."""

from hlsp.config.values import parse_prefix
from hlsp.daemon.context import Context
from hlsp.daemon.ldp import LdpService
from hlsp.daemon.oam_probes import Target
from hlsp.daemon.rsvp import RsvpService
from hlsp.errors import HlspError
from hlsp.mpls.entries import Link, Owner, Tunnel
from hlsp.net import Address, Prefix
from hlsp.oam.lsr import Binding
from hlsp.rsvp.identity import LspKey


class Protocols:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._lfib = context.lfib

    @property
    def _rsvp(self) -> RsvpService:
        return self._context.service(RsvpService)

    @property
    def _ldp(self) -> LdpService:
        return self._context.service(LdpService)

    def binding(self, fec: Prefix | LspKey) -> Binding | None:
        if isinstance(fec, Prefix):
            label = self._ldp.advertised_label(fec)
            return None if label is None else Binding(label, self._ldp.is_egress(fec))
        label = self._rsvp.advertised_label(fec)
        return None if label is None else Binding(label, self._rsvp.is_egress(fec))

    def fec_of(self, tunnel: Tunnel) -> LspKey | None:
        return self._rsvp.ingress_key(tunnel.name)

    def tunnel_to(self, address: Address) -> Tunnel | None:
        return self._rsvp.tunnel_to(address)

    def way_upstream(self, key: LspKey) -> Link | None:
        return self._rsvp.way_upstream(key)

    def target(self, name: str) -> Target:
        """The LSP of that name, or else LDP's for that prefix."""
        if target := self._rsvp_target(Tunnel(name)):
            return target
        if any(lsp.name == name for lsp in self._context.config.lsp):
            raise HlspError(f'lsp "{name}" is down; `hlsp show lsp` says why')
        try:
            prefix = parse_prefix(name)
        except ValueError as error:
            if "host bits" in str(error):
                raise HlspError(f"{name} is not a prefix: it has host bits set") from None
            raise HlspError(
                f'"{name}" is neither a prefix nor an LSP that starts here and is up'
            ) from None
        return self._ldp_target(prefix)

    def _rsvp_target(self, tunnel: Tunnel) -> Target | None:
        nhlfe = self._lfib.tunnels.get(tunnel)
        key = nhlfe and self.fec_of(tunnel)
        return Target(tunnel.name, key, [nhlfe]) if nhlfe and key else None

    def _ldp_target(self, prefix: Prefix) -> Target:
        entry, binding = self._lfib.ftn.get(prefix), self.binding(prefix)
        if binding and binding.egress:
            raise HlspError(f"this router is the egress for {prefix}")
        if entry is None or entry.owner not in (Owner.LDP, Owner.LDP_OVER_RSVP):
            # Another owner has the prefix, or there is no label to push. Transit goes the same way.
            entry = self._lfib.ilm.get(binding.label) if binding else None
        if entry is None or not entry.nhlfes:
            raise HlspError(f"LDP has no LSP for {prefix}; `hlsp show ldp bindings` says why")
        return Target(str(prefix), prefix, entry.nhlfes)
