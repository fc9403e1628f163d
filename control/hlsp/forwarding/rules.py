"""hlsp's own IP routing table, and the rule that sends look-ups there first.

In the main table, a routing daemon would take hlsp's routes for better ones than its own, and
withdraw the very routes that LDP follows.
"""

import socket
import struct
from collections.abc import Mapping

from hlsp.forwarding import sysctl
from hlsp.forwarding.backend import ROUTE_PROTOCOL
from hlsp.host import netlink
from hlsp.net import Address, Interface

TABLE = ROUTE_PROTOCOL
RULE_PRIORITY = 32765  # just ahead of the main table
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

RTM_NEWRULE, RTM_DELRULE = 32, 33
FRA_PRIORITY, FRA_PROTOCOL, FRA_IP_PROTO = 6, 21, 22
FR_ACT_TO_TBL, FIB_RULE_INVERT = 1, 2

_RULE = struct.Struct("=B3xB2xBI")  # family, table, action, flags


def set_rules(*, present: bool) -> bool:
    """Returns whether that changed anything. RSVP is left out, as it must meet every hop."""
    changed = False
    kind = RTM_NEWRULE if present else RTM_DELRULE
    flags = netlink.NLM_F_CREATE | netlink.NLM_F_EXCL if present else 0
    for version in (4, 6) if sysctl.get("ipv6/conf/all/forwarding") is not None else (4,):
        rule = (
            _RULE.pack(FAMILIES[version], TABLE, FR_ACT_TO_TBL, FIB_RULE_INVERT)
            + netlink.attribute(FRA_PRIORITY, struct.pack("=I", RULE_PRIORITY))
            + netlink.attribute(FRA_PROTOCOL, bytes([ROUTE_PROTOCOL]))
            + netlink.attribute(FRA_IP_PROTO, bytes([socket.IPPROTO_RSVP]))
        )
        try:
            netlink.request(kind, flags, rule)
        except (FileExistsError, FileNotFoundError):
            continue
        changed = True
    return changed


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
