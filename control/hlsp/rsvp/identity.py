"""What names an LSP on the wire."""

from msgspec import Struct

from hlsp.rsvp.wire import SenderTemplate, Session


class LspKey(Struct, frozen=True, cache_hash=True):
    session: Session
    sender: SenderTemplate

    def __str__(self) -> str:
        session, sender = self.session, self.sender
        return (
            f"{sender.address} to {session.endpoint} tunnel {session.tunnel_id} LSP {sender.lsp_id}"
        )
