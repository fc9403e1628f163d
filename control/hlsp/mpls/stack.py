"""Label values and the label stack on the wire (RFC 3032). Stacks are written top first."""

import struct
from collections.abc import Iterable, Sequence

from msgspec import Struct

IPV4_EXPLICIT_NULL = 0
ROUTER_ALERT = 1
IPV6_EXPLICIT_NULL = 2
IMPLICIT_NULL = 3
ENTROPY_LABEL_INDICATOR = 7
FIRST_UNRESERVED = 16
MAX_LABEL = (1 << 20) - 1

MAX_DEPTH = 16  # the most labels that one hop pushes
ENTRY_SIZE = 4

Stack = tuple[int, ...]


def pushed(label: int) -> Stack:
    """What a neighbour's advertisement of `label` puts on the wire."""
    return () if label == IMPLICIT_NULL else (label,)


class StackEntry(Struct, frozen=True):
    label: int
    traffic_class: int = 0
    ttl: int = 255


def entries(labels: Iterable[int], traffic_class: int = 0, ttl: int = 255) -> list[StackEntry]:
    return [StackEntry(label, traffic_class, ttl) for label in labels]


def encode(stack: Sequence[StackEntry]) -> bytes:
    words = [entry.label << 12 | entry.traffic_class << 9 | entry.ttl for entry in stack]
    if words:
        words[-1] |= 1 << 8
    return struct.pack(f"!{len(words)}I", *words)


def decode(packet: bytes) -> tuple[list[StackEntry], bytes]:
    """Split a labelled packet into its stack and its payload."""
    stack = []
    for end in range(ENTRY_SIZE, len(packet) + 1, ENTRY_SIZE):
        word = int.from_bytes(packet[end - ENTRY_SIZE : end])
        stack.append(StackEntry(word >> 12, word >> 9 & 7, word & 0xFF))
        if word & 1 << 8:
            return stack, packet[end:]
    raise ValueError(f"the label stack has no bottom in {len(packet)} bytes")
