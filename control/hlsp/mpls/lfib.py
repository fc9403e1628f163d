"""The one LFIB: protocols write to it, and the daemon takes its changes to a back end.

Whoever writes an entry also removes it. An entry may outlive the tunnel beneath it, and drops
packets until that tunnel returns.
"""

from collections.abc import Mapping

from hlsp.errors import HlspError
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import (
    Changes,
    Entry,
    Link,
    Neighbor,
    Nhlfe,
    Owner,
    Port,
    Resolved,
    Tables,
    Tunnel,
)
from hlsp.mpls.stack import MAX_DEPTH
from hlsp.net import Prefix


class LfibError(HlspError):
    """The write was refused, and the LFIB is as it was."""


class Lfib:
    def __init__(
        self, labels: LabelAllocator, max_prefixes: int = 1 << 18, max_links: int = 1 << 14
    ) -> None:
        self.labels = labels
        self._max_prefixes = max_prefixes
        self._max_links = max_links
        self._ilm: dict[int, Entry] = {}
        self._ftn: dict[Prefix, Entry] = {}
        self._outranked: dict[Prefix, dict[Owner, Entry]] = {}
        self._ports: dict[str, Port] = {}
        self._stale_ports: set[str] = set()
        self._tunnels: dict[Tunnel, Nhlfe] = {}
        self._above: dict[Link, set[Tunnel]] = {}  # the tunnels whose first hop is that link
        self._users: dict[Link, int] = {}  # how many NHLFEs and ports point at each link
        self._moved: set[Link] = set()
        self._changes = Changes()

    @property
    def ilm(self) -> Mapping[int, Entry]:
        return self._ilm

    @property
    def ftn(self) -> Mapping[Prefix, Entry]:
        return self._ftn

    @property
    def ports(self) -> Mapping[str, Port]:
        return self._ports

    @property
    def tunnels(self) -> Mapping[Tunnel, Nhlfe]:
        return self._tunnels

    def set_label(self, label: int, entry: Entry | None) -> None:
        old = self._ilm.get(label)
        if entry == old:
            return
        self._relink(old, entry)
        if entry is None:
            del self._ilm[label]
        else:
            self._ilm[label] = entry
        self._changes.labels[label] = entry

    def bind(self, prefix: Prefix, entry: Entry) -> None:
        """Send `prefix` by `entry`, for as long as no better owner binds it."""
        best = self._ftn.get(prefix)
        if best is None and len(self._ftn) >= self._max_prefixes:
            raise LfibError(
                f"the prefix table is full at {self._max_prefixes}; "
                "raise `prefixes` in [forwarding]"
            )
        if best is not None and best.owner < entry.owner:
            self._outranked.setdefault(prefix, {})[entry.owner] = entry
            return
        self._set_prefix(prefix, entry)
        if best is not None and best.owner is not entry.owner and best.owner is not Owner.STALE:
            self._outranked.setdefault(prefix, {})[best.owner] = best

    def unbind(self, prefix: Prefix, owner: Owner) -> None:
        best = self._ftn.get(prefix)
        waiting = self._outranked.pop(prefix, {})
        waiting.pop(owner, None)
        if best is not None and best.owner is owner:
            heir = waiting.pop(min(waiting)) if waiting else None
            try:
                self._set_prefix(prefix, heir)
            except LfibError:  # a removal must not fail, even with no room for the heir's link
                self._set_prefix(prefix, None)
                waiting.clear()
        if waiting:
            self._outranked[prefix] = waiting

    def set_port(self, name: str, port: Port | None) -> None:
        self._stale_ports.discard(name)
        old = self._ports.get(name)
        if port == old:
            return
        self._take(_port_links(port))
        for link in _port_links(old):
            self._release(link)
        if port is None:
            del self._ports[name]
        else:
            self._ports[name] = port
        self._changes.ports[name] = port

    def set_tunnel(self, tunnel: Tunnel, nhlfe: Nhlfe | None) -> None:
        """Say where an LSP that starts here goes first. Everything above it follows."""
        old = self._tunnels.get(tunnel)
        if nhlfe == old:
            return
        if nhlfe is not None:
            self._refuse_circle(tunnel, nhlfe.link)
        if old is not None:
            del self._tunnels[tunnel]
            self._above[old.link].remove(tunnel)
            if not self._above[old.link]:
                del self._above[old.link]
        if nhlfe is not None:
            self._tunnels[tunnel] = nhlfe
            self._above.setdefault(nhlfe.link, set()).add(tunnel)
        self._mark_moved(tunnel)

    def resolve(self, link: Link) -> Resolved | None:
        """Walk down to the interface, collecting the stack. None if a tunnel on the way is down."""
        if isinstance(link, Neighbor):
            return Resolved(link)
        nhlfe = self._tunnels.get(link)
        return None if nhlfe is None else self.resolve_nhlfe(nhlfe)

    def resolve_nhlfe(self, nhlfe: Nhlfe) -> Resolved | None:
        lower = self.resolve(nhlfe.link)
        if lower is None or len(lower.labels) + len(nhlfe.labels) > MAX_DEPTH:
            return None
        return lower.carrying(nhlfe)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, Changes()
        for link in self._moved:
            changes.links[link] = self.resolve(link) if link in self._users else None
        self._moved.clear()
        return changes

    def adopt(self, tables: Tables) -> None:
        """Keep what an earlier daemon left forwarding, until it is rewritten or swept."""
        for label, entry in tables.labels.items():
            self.labels.claim(label, Owner.STALE)
            self.set_label(label, entry)
        for prefix, entry in tables.prefixes.items():
            self.bind(prefix, entry)
        for name, port in tables.ports.items():
            self.set_port(name, port)
        self._stale_ports = set(tables.ports)

    def sweep(self, now: float) -> None:
        """Remove whatever was adopted and has not been rewritten since."""
        for label in [n for n, entry in self._ilm.items() if entry.owner is Owner.STALE]:
            self.set_label(label, None)
        for label in [n for n, owner in self.labels.owners.items() if owner is Owner.STALE]:
            self.labels.release(label, now)
        for prefix in [p for p, entry in self._ftn.items() if entry.owner is Owner.STALE]:
            self.unbind(prefix, Owner.STALE)
        for name in list(self._stale_ports):
            self.set_port(name, None)

    def _set_prefix(self, prefix: Prefix, entry: Entry | None) -> None:
        old = self._ftn.get(prefix)
        if entry == old:
            return
        self._relink(old, entry)
        if entry is None:
            del self._ftn[prefix]
        else:
            self._ftn[prefix] = entry
        self._changes.prefixes[prefix] = entry

    def _relink(self, old: Entry | None, new: Entry | None) -> None:
        users = self._users
        released, taken = () if old is None else old.nhlfes, () if new is None else new.nhlfes
        if len(taken) == 1 and (count := users.get(link := taken[0].link)):  # as nearly always
            users[link] = count + 1
        elif taken:
            self._take([nhlfe.link for nhlfe in taken])
        for nhlfe in released:
            self._release(nhlfe.link)

    def _take(self, taken: list[Link]) -> None:
        users = self._users
        if fresh := {link for link in taken if link not in users}:
            if len(users) + len(fresh) > self._max_links:
                raise LfibError(
                    f"the link table is full at {self._max_links}; raise `links` in [forwarding]"
                )
            self._moved |= fresh
        for link in taken:
            users[link] = users.get(link, 0) + 1

    def _release(self, link: Link) -> None:
        if count := self._users[link] - 1:
            self._users[link] = count
        else:
            del self._users[link]
            self._moved.add(link)

    def _mark_moved(self, tunnel: Tunnel) -> None:
        if tunnel in self._users:
            self._moved.add(tunnel)
        for upper in self._above.get(tunnel, ()):
            self._mark_moved(upper)

    def _refuse_circle(self, tunnel: Tunnel, link: Link) -> None:
        chain = [tunnel.name]
        while isinstance(link, Tunnel):
            chain.append(link.name)
            if link == tunnel:
                raise LfibError(f"circular nesting: {' in '.join(chain)}")
            if link not in self._tunnels:
                return
            link = self._tunnels[link].link


def _port_links(port: Port | None) -> list[Link]:
    return [] if port is None or port.link is None else [port.link]
