"""The kinds of value that configuration and topology files hold, as people write them."""

import re
from enum import StrEnum
from ipaddress import IPv4Address, ip_address
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from hlsp.mpls.stack import MAX_LABEL
from hlsp.net import Address, Prefix

_RATE = re.compile(r"(\d+(?:\.\d+)?) *([kmgt]?)(?:bps|bits?/s|bits?|b/s)?", re.IGNORECASE)
_MULTIPLES = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3, "": 1}


class Section(BaseModel):
    """A table of a file. It is immutable, and a key that it does not know is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Keyword(StrEnum):
    """A choice among words, in any letter case."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        word = str(value).strip().lower().replace("_", "-")
        return next((member for member in cls if member.value == word), None)


def parse_bandwidth(value: object) -> int:
    """Bits a second, from a number or from text such as "100M" and "2.5 Gbps"."""
    match = _RATE.fullmatch(str(value).strip())
    if match is None or re.search("B(ps|/s)", str(value)):
        raise ValueError(f'{value!r} is not a rate in bits a second; write it like "100M"')
    multiple = match[2].upper().replace("K", "k")
    return round(float(match[1]) * _MULTIPLES[multiple])


def format_bandwidth(bits: float) -> str:
    suffix, multiple = next((item for item in _MULTIPLES.items() if bits >= item[1]), ("", 1))
    return f"{bits / multiple:.4g}{suffix}"


def parse_address(value: object) -> Address:
    try:
        return ip_address(str(value).strip())
    except ValueError:
        raise ValueError(f"{value!r} is not an IP address") from None


def parse_ipv4(value: object) -> IPv4Address:
    address = parse_address(value)
    if not isinstance(address, IPv4Address):
        raise ValueError(f"{value!r} is not an IPv4 address")
    return address


def parse_prefix(value: object) -> Prefix:
    return value if isinstance(value, Prefix) else Prefix.parse(str(value).strip())


def parse_interface_name(value: object) -> str:
    name = value.strip() if isinstance(value, str) else ""
    if not re.fullmatch(r"[^\s/:]+", name) or not name.isprintable() or len(name.encode()) > 15:
        raise ValueError(
            f"{value!r} is not an interface name: at most 15 bytes, with no space, '/' or ':'"
        )
    return name


def parse_colors(value: object) -> int:
    """The mask of administrative groups (RFC 3630, 2.5.9), from a list of bit numbers."""
    if not isinstance(value, list | tuple) or any(
        type(bit) is not int or not 0 <= bit < 32 for bit in value
    ):
        raise ValueError(f"{value!r} is not a list of bit numbers from 0 to 31, such as [0, 4]")
    return sum(1 << bit for bit in set(value))


def color_bits(mask: int) -> list[int]:
    return [bit for bit in range(32) if mask >> bit & 1]


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    """A relative path starts from the folder of the file that gives it."""
    if "\0" in str(path) or path == Path():
        raise ValueError("is not a path")
    return Path((info.context or {}).get("directory", ""), path)


AS_TEXT = PlainSerializer(str, return_type=str)

Bandwidth = Annotated[int, PlainValidator(parse_bandwidth)]
Colors = Annotated[int, PlainValidator(parse_colors), PlainSerializer(color_bits)]
FilePath = Annotated[Path, AfterValidator(_beside_the_file)]
InterfaceName = Annotated[str, PlainValidator(parse_interface_name)]
IpAddress = Annotated[Address, PlainValidator(parse_address), AS_TEXT]
Ipv4 = Annotated[IPv4Address, PlainValidator(parse_ipv4), AS_TEXT]
IpPrefix = Annotated[Prefix, PlainValidator(parse_prefix), AS_TEXT]
Label = Annotated[int, Field(ge=0, le=MAX_LABEL, strict=True)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
