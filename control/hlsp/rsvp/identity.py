"""What names an LSP on the wire."""

from __future__ import annotations

import re

from msgspec import Struct

from hlsp.config.lsp import Plane
from hlsp.rsvp.wire import SenderTemplate, Session

_ANNOTATED = re.compile(r"(.*) \{(?:owner=([\w.-]{1,32}))? ?(?:plane=(user|control))?\}")


class LspKey(Struct, frozen=True, cache_hash=True):
    session: Session
    sender: SenderTemplate

    def __str__(self) -> str:
        session, sender = self.session, self.sender
        return (
            f"{sender.address} to {session.endpoint} tunnel {session.tunnel_id} LSP {sender.lsp_id}"
        )


class Title(Struct, frozen=True, gc=False):
    """The session name. No standard object says who owns an LSP or which plane its link is for,
    so those follow the name, as in "U12 {owner=red plane=user}", and every router passes them on.
    """

    name: str
    owner: str | None = None
    plane: Plane = Plane.BOTH

    @classmethod
    def parse(cls, text: str) -> Title:
        if text.endswith("}") and (match := _ANNOTATED.fullmatch(text)):
            return cls(match[1], match[2], Plane(match[3] or Plane.BOTH))
        return cls(text)

    def __str__(self) -> str:
        notes = [f"owner={self.owner}"] if self.owner else []
        if self.plane is not Plane.BOTH:
            notes.append(f"plane={self.plane}")
        return f"{self.name} {{{' '.join(notes)}}}" if notes else self.name
