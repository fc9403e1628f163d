"""ERROR_SPEC, with its codes and values and the words that users are told for them."""

from __future__ import annotations

import struct
from enum import Enum, IntEnum, IntFlag
from ipaddress import IPv4Address
from typing import Self

from hlsp.rsvp.wire.base import CLASS_NAMES, RsvpObject, ipv4, register
from hlsp.rsvp.wire.hop import IfId, pack_if_ids, unpack_if_ids


class ErrorCode(IntEnum):
    CONFIRMATION = 0
    ADMISSION_CONTROL_FAILURE = 1
    POLICY_CONTROL_FAILURE = 2
    NO_PATH_INFORMATION = 3
    NO_SENDER_INFORMATION = 4
    CONFLICTING_RESERVATION_STYLE = 5
    UNKNOWN_RESERVATION_STYLE = 6
    CONFLICTING_DESTINATION_PORTS = 7
    CONFLICTING_SENDER_PORTS = 8
    SERVICE_PREEMPTED = 12
    UNKNOWN_OBJECT_CLASS = 13
    UNKNOWN_OBJECT_C_TYPE = 14
    TRAFFIC_CONTROL_ERROR = 21
    TRAFFIC_CONTROL_SYSTEM_ERROR = 22
    SYSTEM_ERROR = 23
    ROUTING_PROBLEM = 24
    NOTIFICATION = 25
    UNKNOWN_ATTRIBUTES_TLV = 29
    UNKNOWN_ATTRIBUTES_BIT = 30
    REROUTE = 34
    LSP_HIERARCHY_ISSUE = 38


class Problem(Enum):
    """An error code together with one of its values."""

    DELAY_BOUND = 1, 1, "delay bound cannot be met"
    BANDWIDTH_UNAVAILABLE = 1, 2, "requested bandwidth unavailable"
    MTU_TOO_LARGE = 1, 3, "MTU in the flowspec is larger than the interface's"
    POLICY_REJECTION = 2, 3, "rejected by policy"
    PREEMPTED = 2, 5, "preempted"
    NO_PATH_INFORMATION = 3, 0, "no path information for this Resv"
    NO_SENDER_INFORMATION = 4, 0, "no sender information for this Resv"
    UNKNOWN_STYLE = 6, 0, "unknown reservation style"
    SERVICE_CONFLICT = 21, 1, "service conflict"
    SERVICE_UNSUPPORTED = 21, 2, "service not supported"
    BAD_FLOWSPEC = 21, 3, "bad flowspec value"
    BAD_TSPEC = 21, 4, "bad TSpec value"
    BAD_ADSPEC = 21, 5, "bad Adspec value"

    BAD_EXPLICIT_ROUTE = 24, 1, "bad EXPLICIT_ROUTE object"
    BAD_STRICT_NODE = 24, 2, "bad strict node"
    BAD_LOOSE_NODE = 24, 3, "bad loose node"
    BAD_INITIAL_SUBOBJECT = 24, 4, "bad initial subobject"
    NO_ROUTE = 24, 5, "no route available toward destination"
    UNACCEPTABLE_LABEL = 24, 6, "unacceptable label value"
    ROUTING_LOOP = 24, 7, "the recorded route shows a loop"
    NON_RSVP_ROUTER = 24, 8, "a router without RSVP stands in the path"
    LABEL_ALLOCATION_FAILURE = 24, 9, "MPLS label allocation failure"
    UNSUPPORTED_L3PID = 24, 10, "unsupported L3PID"
    LABEL_SET = 24, 11, "no label in the label set is acceptable"
    SWITCHING_TYPE = 24, 12, "unsupported switching type"
    UNSUPPORTED_ENCODING = 24, 14, "unsupported encoding"
    UNSUPPORTED_LINK_PROTECTION = 24, 15, "unsupported link protection"
    UNKNOWN_INTERFACE_INDEX = 24, 16, "unknown interface index"
    STITCHING_UNSUPPORTED = 24, 30, "stitching unsupported"

    RRO_TOO_LARGE = 25, 1, "the recorded route is too large for the MTU"
    RRO_NOTIFICATION = 25, 2, "recorded route notification"
    LOCALLY_REPAIRED = 25, 3, "tunnel locally repaired"
    CONTROL_CHANNEL_ACTIVE = 25, 4, "control channel active"
    CONTROL_CHANNEL_DEGRADED = 25, 5, "control channel degraded"

    # RFC 6107, 3.6
    ADVERTISEMENT_NOT_SUPPORTED = 38, 1, "link advertisement not supported"
    ADVERTISEMENT_NOT_ALLOWED = 38, 2, "link advertisement not allowed by policy"
    TE_LINK_NOT_SUPPORTED = 38, 3, "TE link creation not supported"
    TE_LINK_NOT_ALLOWED = 38, 4, "TE link creation not allowed by policy"
    ADJACENCY_NOT_SUPPORTED = 38, 5, "routing adjacency creation not supported"
    ADJACENCY_NOT_ALLOWED = 38, 6, "routing adjacency creation not allowed by policy"
    BUNDLE_NOT_SUPPORTED = 38, 7, "bundle creation not supported"
    BUNDLE_NOT_ALLOWED = 38, 8, "bundle creation not allowed by policy"
    HIERARCHY_NOT_SUPPORTED = 38, 9, "hierarchical LSP not supported"
    STITCHING_NOT_SUPPORTED = 38, 10, "LSP stitching not supported"
    ADDRESS_FAMILY_NOT_SUPPORTED = 38, 11, "link address type or family not supported"
    IGP_INSTANCE_UNKNOWN = 38, 12, "IGP instance unknown"
    IGP_INSTANCE_NOT_ALLOWED = 38, 13, "IGP instance advertisement not allowed by policy"
    COMPONENT_NOT_VALID = 38, 14, "component link identifier not valid"
    COMPONENT_FAMILY_NOT_SUPPORTED = 38, 15, "unsupported component link identifier address family"
    COMPONENT_MISSING = 38, 16, "component link identifier missing"

    def __init__(self, code: int, error_value: int, words: str) -> None:
        self.code = ErrorCode(code)
        self.error_value = error_value
        self.words = words


_PROBLEMS = {(int(problem.code), problem.error_value): problem for problem in Problem}


def describe_error(code: int, value: int) -> str:
    if problem := _PROBLEMS.get((code, value)):
        return problem.words
    if code == ErrorCode.UNKNOWN_OBJECT_CLASS:
        return f"unknown object class {CLASS_NAMES.get(value >> 8, value >> 8)}"
    if code == ErrorCode.UNKNOWN_OBJECT_C_TYPE:
        name = CLASS_NAMES.get(value >> 8, f"class {value >> 8}")
        return f"unknown C-Type {value & 0xFF} of {name}"
    if code not in tuple(ErrorCode):
        return f"error {code}, value {value}"
    words = ErrorCode(code).name.lower().replace("_", " ")
    return f"{words}, value {value}" if value else words


class ErrorFlags(IntFlag):
    IN_PLACE = 0x01
    NOT_GUILTY = 0x02
    PATH_STATE_REMOVED = 0x04


_NO_FLAGS = ErrorFlags(0)


@register
class ErrorSpec(RsvpObject, frozen=True):
    """The IF_ID form, unless `if_ids` is None."""

    class_name, class_num, c_types = "ERROR_SPEC", 6, (1, 3)
    layout = struct.Struct("!IBBH")

    node: IPv4Address
    code: int
    value: int = 0
    flags: ErrorFlags = _NO_FLAGS
    if_ids: tuple[IfId, ...] | None = None

    @classmethod
    def of(
        cls,
        node: IPv4Address,
        problem: Problem,
        flags: ErrorFlags = _NO_FLAGS,
        if_ids: tuple[IfId, ...] | None = None,
    ) -> Self:
        return cls(node, problem.code, problem.error_value, flags, if_ids)

    @property
    def problem(self) -> Problem | None:
        return _PROBLEMS.get((self.code, self.value))

    @property
    def words(self) -> str:
        return describe_error(self.code, self.value)

    @property
    def c_type(self) -> int:
        return 1 if self.if_ids is None else 3

    @classmethod
    def unpack(cls, c_type: int, body: bytes) -> Self:
        node, flags, code, value = cls.layout.unpack(body if c_type == 1 else body[:8])
        if_ids = None if c_type == 1 else unpack_if_ids(body[8:])
        return cls(ipv4(node), code, value, ErrorFlags(flags), if_ids)

    def pack(self) -> bytes:
        fixed = self.layout.pack(int(self.node), self.flags, self.code, self.value)
        return fixed + pack_if_ids(self.if_ids)
