"""`[[interface]]`: where labelled packets are accepted, and which protocols speak there."""

from typing import Annotated

from pydantic import Field

from hlsp.config.values import Bandwidth, Colors, InterfaceName, Section


class InterfaceConfig(Section):
    name: InterfaceName
    rsvp: bool = False
    ldp: bool = False
    bandwidth: Bandwidth | None = None  # what RSVP may reserve, in bits a second; None is unlimited
    metric: Annotated[int, Field(ge=0, le=0xFFFFFFFF, strict=True)] = 10
    colors: Colors = 0
