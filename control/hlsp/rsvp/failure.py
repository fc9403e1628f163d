"""Why an LSP is down, both as an ERROR_SPEC and in words."""

from __future__ import annotations

from ipaddress import IPv4Address

from msgspec import Struct

from hlsp.rsvp.wire import ErrorCode, ErrorSpec, IfAddress, IfId, IfIndex, Problem, RsvpObject, Tlv
from hlsp.rsvp.wire import LspTunnelInterfaceId as LinkObject
from hlsp.te.database import LinkKey
from hlsp.text import printable

ERROR_STRING = 516  # RFC 4783, 3.1.1
MAX_TEXT = 240


class RefusalError(Exception):
    """Raised where the cause is known, and turned into a Failure by the LSP that it stops."""

    def __init__(
        self,
        problem: Problem,
        detail: str = "",
        node: IPv4Address | None = None,
        links: tuple[IfId, ...] | None = None,
        *,
        certain: bool = False,
    ) -> None:
        self.certain = certain  # a link has failed, rather than not yet come back after a restart
        self.problem = problem
        self.detail = detail
        self.node = node  # our address on the link at fault, so that another path can avoid it
        self.links = links  # the LSP link at fault, then those that it waits for in turn

    def failure(self, router_id: IPv4Address) -> Failure:
        """Only errors about LSP links take the IF_ID form, which older routers do not read."""
        if_ids = self.links
        if if_ids is not None:
            if_ids += (Tlv(ERROR_STRING, self.detail.encode("ascii", "replace")[:MAX_TEXT]),)
        error = ErrorSpec.of(self.node or router_id, self.problem, if_ids=if_ids)
        return Failure(error, self.detail or self.problem.words)


class Failure(Struct, frozen=True):
    error: ErrorSpec
    reason: str
    carried: tuple[RsvpObject, ...] = ()  # the unknown objects that go on with the error

    @classmethod
    def reported(cls, error: ErrorSpec) -> Failure:
        """What another router has told us."""
        for tlv in error.if_ids or ():
            if isinstance(tlv, Tlv) and tlv.type == ERROR_STRING and tlv.value.strip(b"\0"):
                text = tlv.value.rstrip(b"\0")[:MAX_TEXT].decode(errors="replace")
                return cls(error, printable(text))
        words = f"{error.words} (error {error.code}/{error.value})"
        unknown = error.code == ErrorCode.UNKNOWN_OBJECT_C_TYPE
        if unknown and error.value >> 8 == LinkObject.class_num:
            words += ": it is older than RFC 6107, so set `c_type = 1` in the link"
        return cls(error, f"{error.node} reports: {words}")

    @property
    def links(self) -> tuple[IfId, ...]:
        return tuple(tlv for tlv in self.error.if_ids or () if not isinstance(tlv, Tlv))


def if_id(key: LinkKey) -> IfIndex | IfAddress:
    """How RSVP_HOP and ERROR_SPEC name one end of a link."""
    if isinstance(key.local_id, int):
        return IfIndex(key.router, key.local_id)
    return IfAddress(key.local_id)


def link_name(link: IfId) -> str:
    if isinstance(link, IfIndex):
        return f"{link.router_id}%{link.interface_id}"
    return str(link.address) if isinstance(link, IfAddress) else f"TLV {link.type}"
