"""All the LSPs that start at this router, as its configuration changes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from zlib import crc32

from hlsp.clock import Timer
from hlsp.config.lsp import LspConfig
from hlsp.errors import HlspError
from hlsp.rsvp.head import Head
from hlsp.rsvp.lsr import Lsr
from hlsp.rsvp.steering import Steering

TUNNEL_IDS = 0xFFFF
REVIEW_DELAY = 0.5


class Ingress:
    def __init__(self, lsr: Lsr) -> None:
        self.heads: dict[str, Head] = {}
        self.draining: dict[str, Timer] = {}  # links that outlive their configuration
        self.steering = Steering(lsr.node, self.serving)
        self.links: dict[str, Head] = {}  # those that are links, and are up
        self.links_changed = False  # since whoever watches them last cleared it
        self._lsr = lsr
        self._review = Timer(lsr.node.clock, self._reconsider_now)
        self._standbys: dict[str, list[str]] = {}
        self._tunnel_ids = {each.tunnel_id: name for name, each in lsr.recovery.saved.heads.items()}

    def check(self, configs: Sequence[LspConfig]) -> None:
        """Refuse identifiers and interfaces that links from other routers have been given."""
        links = self._lsr.links
        accepted = [link for link in links.by_id.values() if not link.shape.starts_here]
        taken = {
            name: link
            for link in accepted
            for each in (link.terms, *link.members.values())
            for name in (each.local_id, each.component, each.port)
            if name is not None
        }
        for config in configs if taken else ():
            for link in config.link:
                for name in (link.identifier, link.component, config.port(link)):
                    if name is not None and name in taken:
                        raise HlspError(
                            f'lsp "{config.name}": {name} belongs to the link that '
                            f"{taken[name].shape.far} has formed with this router"
                        )

    def configure(self, configs: Sequence[LspConfig]) -> None:
        wanted = {config.name: config for config in configs}
        protected, self._standbys = self._standbys, {}
        for config in configs:
            if config.standby_for is not None:
                self._standbys.setdefault(config.standby_for, []).append(config.name)
        for name, head in list(self.heads.items()):
            if name not in wanted:
                self._drain(head)
            elif wanted[name].to != head.config.to:
                self._remove(name, "its `to` has changed")
        for name, config in wanted.items():
            self._apply(config, again=protected.get(name) != self._standbys.get(name))
        self._tunnel_ids = {head.session.tunnel_id: name for name, head in self.heads.items()}

    def reconsider(self) -> None:
        """Links have come or gone. A burst of such news is looked into once."""
        self._review.hasten(REVIEW_DELAY)

    def serving(self, primary: Head) -> Head | None:
        standbys = (self.heads[name] for name in self._standbys.get(primary.config.name, ()))
        return next((head for head in (primary, *standbys) if head.nhlfe is not None), None)

    def _reconsider_now(self) -> None:
        for head in self.heads.values():
            head.reconsider()

    def _apply(self, config: LspConfig, *, again: bool) -> None:
        name, protected = config.name, config.name in self._standbys
        head, draining = self.heads.get(name), self.draining.pop(name, None)
        if draining is not None:
            draining.close()
        if head is None:
            tunnel_id = self._tunnel_id(name)
            head = Head(self._lsr, config, tunnel_id, self._changed, protected=protected)
            self.heads[name] = head
        elif again or draining or config != head.config:
            head.configure(config, protected=protected)
            if config.standby_for is None:
                head.avoid(frozenset())
        else:
            return
        self.steering.assign(head, config.prefixes)

    def _tunnel_id(self, name: str) -> int:
        """It follows from the name, so that the order of the file does not matter."""
        saved = self._lsr.recovery.saved.heads.get(name)
        if saved is not None and self._tunnel_ids.get(saved.tunnel_id) == name:
            return saved.tunnel_id
        first = crc32(name.encode())
        for step in range(TUNNEL_IDS):
            tunnel_id = (first + step) % TUNNEL_IDS + 1
            if self._tunnel_ids.setdefault(tunnel_id, name) == name:
                return tunnel_id
        raise HlspError(f'lsp "{name}": all {TUNNEL_IDS} tunnel IDs are in use')

    def _drain(self, head: Head) -> None:
        name = head.config.name
        self.steering.assign(head, ())
        delay = max((link.drain for link in head.config.link), default=0)
        remove = partial(self._remove, name, "it is no longer configured")
        if not delay:
            remove()
        elif name not in self.draining:
            self.draining[name] = Timer(self._lsr.node.clock, remove)
            self.draining[name].start(delay)

    def _remove(self, name: str, why: str) -> None:
        head = self.heads.pop(name)
        self._tunnel_ids.pop(head.session.tunnel_id, None)
        if (timer := self.draining.pop(name, None)) is not None:
            timer.close()
        self.steering.assign(head, ())
        head.close(why)
        self._list_link(head)

    def _list_link(self, head: Head) -> None:
        name = head.config.name
        if head.carrier is not None and head.nhlfe is not None:
            self.links[name], self.links_changed = head, True
        elif self.links.pop(name, None) is not None:
            self.links_changed = True

    def _changed(self, head: Head) -> None:
        self._list_link(head)
        self.steering.refresh(head)
        if (primary := self.heads.get(head.config.standby_for or "")) is not None:
            self.steering.refresh(primary)
        for name in self._standbys.get(head.config.name, ()):
            if head.active.path is not None:
                self.heads[name].avoid(head.active.path.risks)
