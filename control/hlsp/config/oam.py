"""`[oam]`: the responder to LSP ping."""

from typing import Annotated

from pydantic import Field

from hlsp.config.values import Section


class OamConfig(Section):
    respond: bool = True
    rate: Annotated[int, Field(ge=1, le=100_000, strict=True)] = 500  # a second, on each interface
