"""One router's LSPs, and the parts that each of them calls on."""

from __future__ import annotations

from hlsp.rsvp.identity import LspKey
from hlsp.rsvp.integrity import Authenticator
from hlsp.rsvp.lsp import Lsp
from hlsp.rsvp.node import Node
from hlsp.rsvp.routing import Routing
from hlsp.rsvp.saved import Recovery, Saved
from hlsp.rsvp.tails import Tails
from hlsp.rsvp.transport import Transport
from hlsp.rsvp.wire import Session


class Lsr:
    def __init__(self, node: Node, authenticator: Authenticator, saved: Saved | None) -> None:
        self.node = node
        self.recovery = Recovery(node, saved)
        recovery_end = 0.0 if saved is None else node.clock.now + node.config.recovery_time
        self.transport = Transport(node, authenticator, recovery_end)
        self.links = self.transport.links
        self.routing = Routing(node, self.links)
        self.tails = Tails(node, self.links, self.recovery)
        self.lsps: dict[LspKey, Lsp] = {}
        self.sessions: dict[Session, tuple[Lsp, ...]] = {}

    def add(self, lsp: Lsp) -> None:
        session = lsp.key.session
        self.lsps[lsp.key] = lsp
        self.sessions[session] = (*self.sessions.get(session, ()), lsp)
        lsp.touch()

    def remove(self, lsp: Lsp) -> None:
        session = lsp.key.session
        del self.lsps[lsp.key]
        if others := tuple(other for other in self.sessions.pop(session) if other is not lsp):
            self.sessions[session] = others
        self.routing.forget(lsp)
        self.recovery.recovered(lsp.key)
        self.node.unsaved = True
