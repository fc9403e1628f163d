"""Labels and requests for them (RFC 3209 4.1 and 4.2; RFC 3473 2, 3 and 9.5.1)."""

from __future__ import annotations

import struct
from typing import Self

from hlsp.rsvp.wire.base import WORD, RsvpObject, register

ETHERTYPE_IPV4 = 0x0800
PACKET_ENCODING = 1
PSC_1 = 1


class _Label(RsvpObject, frozen=True):
    """`label` is all 32 bits as sent: one beyond 20 bits is for the receiver to refuse."""

    c_types = (1, 2)

    label: int
    generalized: bool = False

    @property
    def c_type(self) -> int:
        return 2 if self.generalized else 1

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        return cls(WORD.unpack(body)[0], c_type == 2)

    def pack(self) -> bytes:
        return WORD.pack(self.label)


@register
class Label(_Label, frozen=True):
    class_name, class_num = "LABEL", 16


@register
class UpstreamLabel(_Label, frozen=True):
    class_name, class_num = "UPSTREAM_LABEL", 35

    generalized: bool = True


@register
class RecoveryLabel(_Label, frozen=True):
    class_name, class_num = "RECOVERY_LABEL", 34


@register
class LabelRequest(RsvpObject, frozen=True):
    class_name, class_num, c_types = "LABEL_REQUEST", 19, (1,)
    layout = struct.Struct("!2xH")

    l3pid: int = ETHERTYPE_IPV4


@register
class GeneralizedLabelRequest(RsvpObject, frozen=True):
    class_name, class_num, c_types = "LABEL_REQUEST", 19, (4,)
    layout = struct.Struct("!BBH")

    encoding: int = PACKET_ENCODING
    switching_type: int = PSC_1
    gpid: int = ETHERTYPE_IPV4
