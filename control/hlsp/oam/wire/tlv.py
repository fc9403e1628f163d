"""The TLVs of LSP ping, whose length counts neither their header nor their padding."""

import struct
from collections.abc import Iterator

from msgspec import Struct

from hlsp.errors import HlspError

_HEADER = struct.Struct("!HH")


class EchoError(HlspError):
    """The bytes are not a well-formed echo request or reply."""


class Tlv(Struct, frozen=True):
    type: int
    value: bytes

    @property
    def mandatory(self) -> bool:
        return self.type < 0x8000

    def encode(self) -> bytes:
        return _HEADER.pack(self.type, len(self.value)) + self.value + bytes(-len(self.value) % 4)


def split_tlvs(data: bytes) -> Iterator[Tlv]:
    start = 0
    while start < len(data):
        if len(data) - start < _HEADER.size:
            raise EchoError("the message ends inside the header of a TLV")
        kind, length = _HEADER.unpack_from(data, start)
        start += _HEADER.size
        if length > len(data) - start:
            raise EchoError(f"TLV {kind} claims {length} bytes, of {len(data) - start} left")
        yield Tlv(kind, data[start : start + length])
        start += length + -length % 4
