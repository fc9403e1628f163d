"""hlsp's own IP routing table, and the rule that sends look-ups there first.

In the main table, a routing daemon would take hlsp's routes for better ones than its own, and
withdraw the very routes that LDP follows.
"""

import socket
import struct
from collections.abc import Mapping
from contextlib import suppress

from hlsp.forwarding import sysctl
from hlsp.forwarding.backend import ROUTE_PROTOCOL
from hlsp.host import netlink
from hlsp.net import Address, Interface

TABLE = ROUTE_PROTOCOL
RULE_PRIORITY = 32765  # just ahead of the main table
LAST_PRIORITY = 32768  # after the main and default tables
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

RTM_NEWRULE, RTM_DELRULE = 32, 33
FRA_PRIORITY, FRA_PROTOCOL, FRA_IP_PROTO = 6, 21, 22
FR_ACT_TO_TBL, FR_ACT_BLACKHOLE, FIB_RULE_INVERT = 1, 6, 2

_RULE = struct.Struct("=B3xB2xBI")  # family, table, action, flags


def set_rules(*, present: bool) -> bool:
    """Returns whether that changed anything. RSVP is left out, as it must meet every hop."""
    versions = (4, 6) if sysctl.get("ipv6/conf/all/forwarding") is not None else (4,)
    headers = (_RULE.pack(FAMILIES[v], TABLE, FR_ACT_TO_TBL, FIB_RULE_INVERT) for v in versions)
    changed = [_set_rule(header, RULE_PRIORITY, present) for header in headers]
    return any(changed)


def silence_unroutable_rsvp(*, on: bool) -> None:
    """A Path to an egress that has no route would otherwise earn "network unreachable"."""
    with suppress(OSError):  # the kernel has no rules: RSVP works either way
        _set_rule(_RULE.pack(socket.AF_INET, 0, FR_ACT_BLACKHOLE, 0), LAST_PRIORITY, on)


def _set_rule(header: bytes, priority: int, present: bool) -> bool:
    """Add or delete a rule that selects by protocol 46. False if it was so already."""
    rule = (
        header
        + netlink.attribute(FRA_PRIORITY, struct.pack("=I", priority))
        + netlink.attribute(FRA_PROTOCOL, bytes([ROUTE_PROTOCOL]))
        + netlink.attribute(FRA_IP_PROTO, bytes([socket.IPPROTO_RSVP]))
    )
    flags = netlink.NLM_F_CREATE | netlink.NLM_F_EXCL if present else 0
    try:
        netlink.request(RTM_NEWRULE if present else RTM_DELRULE, flags, rule)
    except (FileExistsError, FileNotFoundError):
        return False
    return True


def sources(router_id: Address, interfaces: Mapping[str, Interface]) -> dict[int, Address]:
    """By IP version, where the router's own packets enter an LSP from.

    It is an address to which the far end is likely to have a way back.
    """
    found: dict[int, Address] = {}
    loopback = (own.ip for own in interfaces["lo"].addresses if own.version == 6)
    if routable := [ip for ip in loopback if not (ip.is_loopback or ip.is_link_local)]:
        found[6] = min(routable)
    if any(own.ip == router_id for each in interfaces.values() for own in each.addresses):
        found[4] = router_id
    return found
