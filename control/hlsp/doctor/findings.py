"""What a check reports."""

from enum import StrEnum

from msgspec import Struct


class Verdict(StrEnum):
    OK = "ok"
    NOTE = "note"  # worth knowing, and nothing is wrong
    WARNING = "warning"  # it will run, and some traffic will suffer
    ERROR = "error"  # it will not run as configured


class Finding(Struct, frozen=True):
    check: str
    verdict: Verdict
    text: str
    interface: str | None = None
