"""SENDER_TSPEC, FLOWSPEC and ADSPEC (RFC 2210). On the wire, rates are bytes a second."""

from __future__ import annotations

import math
import struct
from enum import IntEnum
from functools import lru_cache
from typing import Self

from msgspec import Struct
from msgspec.structs import astuple, replace

from hlsp.rsvp.wire.base import RsvpObject, register

# The header of the whole, of each service and of each parameter: a number, flags, and a length
# in words.
_HEADER = struct.Struct("!BBH")
_FLOAT = struct.Struct("!f")
_BUCKET = struct.Struct("!fffII")
_GENERAL = struct.Struct("!4sI4sf4sI4sI")

_TOKEN_BUCKET = _HEADER.pack(127, 0, 5)
_HOPS, _BANDWIDTH, _LATENCY, _MTU = (_HEADER.pack(number, 0, 1) for number in (4, 6, 8, 10))
_MAX_WORD = 0xFFFFFFFF


class Service(IntEnum):
    GENERAL = 1
    GUARANTEED = 2
    CONTROLLED_LOAD = 5


def _rate(bandwidth: float) -> float:
    """Bits a second, as the single-precision rate that a neighbour will read."""
    return float(_FLOAT.unpack(_FLOAT.pack(bandwidth / 8))[0])


@lru_cache(maxsize=256)
def _bandwidth(rate: float) -> int:
    """Single precision cannot hold 333M. Find that round figure again, so that sums come out."""
    round_figure = round(float(f"{rate * 8:.6g}"))
    return round_figure if rate < 1e30 and _rate(round_figure) == rate else round(rate * 8)


def _framed(number: int, flags: int, data: bytes) -> bytes:
    return _HEADER.pack(number, flags, len(data) // 4) + data


def _unframed(data: bytes) -> tuple[int, int, bytes, bytes]:
    """The number, the flags, the contents, and what follows them."""
    number, flags, words = _HEADER.unpack_from(data)
    end = 4 + 4 * words
    if end > len(data):
        raise ValueError(f"a header claims {4 * words} bytes, of {len(data) - 4} left")
    return number, flags, data[4:end], data[end:]


def _services(body: bytes) -> bytes:
    version, _, services, _ = _unframed(body)
    if version >> 4:
        raise ValueError(f"its format is version {version >> 4}, not 0")
    return services


class TokenBucket(Struct, frozen=True, gc=False):
    rate: float
    size: float
    peak_rate: float
    min_policed_unit: int
    max_packet_size: int

    @classmethod
    def of(cls, bandwidth: int, mtu: int = 1500) -> Self:
        """The bucket for `bandwidth` bits a second. GMPLS reads the peak rate (RFC 3473, 2.2)."""
        rate = _rate(bandwidth)
        return cls(rate, float(mtu), rate, 20, mtu)

    @property
    def bandwidth(self) -> int:
        """Bits a second."""
        return _bandwidth(self.rate)


class _TrafficSpec(RsvpObject, frozen=True, cache_hash=True):
    c_types = (2,)

    bucket: TokenBucket
    service: int
    parameters: bytes = b""  # those after the bucket, such as the guaranteed service's RSpec

    @property
    def bandwidth(self) -> int:
        """Bits a second."""
        return self.bucket.bandwidth

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        service, _, parameters, _ = _unframed(_services(body))
        number, _, value, others = _unframed(parameters)
        if number != _TOKEN_BUCKET[0]:
            raise ValueError(f"it starts with parameter {number}, not a token bucket")
        bucket = TokenBucket(*_BUCKET.unpack(value))
        if not (0 <= bucket.rate < math.inf and bucket.size >= 0 and bucket.peak_rate >= 0):
            raise ValueError(
                f"rate {bucket.rate}, size {bucket.size} and peak {bucket.peak_rate} "
                "make no token bucket"
            )
        return cls(bucket, service, others)

    def pack(self) -> bytes:
        parameters = _TOKEN_BUCKET + _BUCKET.pack(*astuple(self.bucket)) + self.parameters
        return _framed(0, 0, _framed(self.service, 0, parameters))


@register
class SenderTspec(_TrafficSpec, frozen=True):
    class_name, class_num = "SENDER_TSPEC", 12

    service: int = Service.GENERAL


@register
class Flowspec(_TrafficSpec, frozen=True):
    class_name, class_num = "FLOWSPEC", 9

    service: int = Service.CONTROLLED_LOAD


@register
class Adspec(RsvpObject, frozen=True, cache_hash=True):
    """The general parameters of a path. `Adspec()` is that of a path with no hops yet."""

    class_name, class_num, c_types = "ADSPEC", 13, (2,)

    hops: int = 0
    rate: float = math.inf  # of the slowest link
    latency: int = 0
    mtu: int = _MAX_WORD
    flags: int = 0  # 0x80 is the break bit: a router on the path is without RSVP
    fragments: bytes = _framed(Service.CONTROLLED_LOAD, 0, b"")  # those of each service

    def composed(self, mtu: int, bandwidth: int | None = None) -> Self:
        """The path with one more link, of `bandwidth` bits a second if that is known."""
        return replace(
            self,
            hops=min(self.hops + 1, _MAX_WORD),
            rate=self.rate if bandwidth is None else min(self.rate, _rate(bandwidth)),
            mtu=min(self.mtu, mtu),
        )

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        service, flags, parameters, fragments = _unframed(_services(body))
        if service != Service.GENERAL:
            raise ValueError(f"it starts with service {service}, not the general parameters")
        values = {}
        while parameters:
            number, _, values[number], parameters = _unframed(parameters)
        rest = fragments
        while rest:
            *_, rest = _unframed(rest)
        try:
            hops, rate, latency, mtu = struct.unpack(
                "!IfII", values[4] + values[6] + values[8] + values[10]
            )
        except KeyError as error:
            raise ValueError(f"general parameter {error} is missing") from None
        if not rate >= 0:
            raise ValueError(f"{rate} is not a bandwidth")
        return cls(hops, rate, latency, mtu, flags, fragments)

    def pack(self) -> bytes:
        general = _GENERAL.pack(
            _HOPS, self.hops, _BANDWIDTH, self.rate, _LATENCY, self.latency, _MTU, self.mtu
        )
        return _framed(0, 0, _framed(Service.GENERAL, self.flags, general) + self.fragments)
