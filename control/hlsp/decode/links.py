"""From a captured frame down to the IP packet: link headers, VLAN tags and labels."""

from collections.abc import Callable

from msgspec import Struct

from hlsp.mpls import stack
from hlsp.mpls.stack import StackEntry

IP, MPLS = 0x0800, 0x8847  # as IP says its own version, one type stands for both

_IP_TYPES = (IP, 0x86DD)
_MPLS_TYPES = (MPLS, 0x8848)
_VLAN_TYPES = (0x8100, 0x88A8, 0x9100)
_PPP_TYPES = {0x21: IP, 0x57: IP, 0x281: MPLS, 0x283: MPLS}

LinkReader = Callable[[bytes], tuple[int, bytes]]  # gives an ethertype and a payload


def _ethertype_at(offset: int, payload: int) -> LinkReader:
    return lambda frame: (int.from_bytes(frame[offset : offset + 2]), frame[payload:])


def _ip_at(offset: int) -> LinkReader:
    return lambda frame: (IP, frame[offset:])


_cisco_hdlc = _ethertype_at(2, 4)


def _ppp(frame: bytes) -> tuple[int, bytes]:
    if frame[:2] in (b"\x0f\0", b"\x8f\0"):
        return _cisco_hdlc(frame)
    frame = frame.removeprefix(b"\xff\x03")
    size = 1 if int.from_bytes(frame[:1]) & 1 else 2  # the protocol may be compressed
    return _PPP_TYPES.get(int.from_bytes(frame[:size]), 0), frame[size:]


LINK_TYPES: dict[int, LinkReader] = {
    0: _ip_at(4),  # BSD loopback
    1: _ethertype_at(12, 14),  # Ethernet
    9: _ppp,
    50: _ppp,
    101: _ip_at(0),
    104: _cisco_hdlc,
    108: _ip_at(4),  # OpenBSD loopback
    113: _ethertype_at(14, 16),  # Linux "any"
    219: lambda frame: (MPLS, frame),
    228: _ip_at(0),
    229: _ip_at(0),
    276: _ethertype_at(0, 20),  # Linux "any", version 2
}


class Wrapping(Struct, frozen=True):
    """What lay around a packet, outermost first."""

    vlans: tuple[int, ...] = ()
    stack: tuple[StackEntry, ...] = ()

    def unwrap(self, ethertype: int, payload: bytes) -> "tuple[Wrapping, bytes | None]":
        """Add the tags and labels, and give the IP packet if there is one.

        Raises ValueError for a stack with no bottom.
        """
        tags, start = [], 0
        while ethertype in _VLAN_TYPES:
            tags.append(int.from_bytes(payload[start : start + 2]) & 0xFFF)
            ethertype, start = int.from_bytes(payload[start + 2 : start + 4]), start + 4
        labels: list[StackEntry] = []
        payload = payload[start:]
        if ethertype in _MPLS_TYPES:
            labels, payload = stack.decode(payload)
        is_ip = ethertype in _IP_TYPES + _MPLS_TYPES and int.from_bytes(payload[:1]) >> 4 in (4, 6)
        return Wrapping((*self.vlans, *tags), (*self.stack, *labels)), payload if is_ip else None
