"""The netlink messages of routes and statistics, made and read by pyroute2.

pyroute2's sockets cannot be called from a running event loop without awaiting, and a label must
be installed before it is advertised. So its messages travel on the host's plain sockets. What
many routes share is encoded once, and each adds its own destination and labels.
"""

import socket
import struct
from collections import Counter
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from typing import Any

from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS, RTNH_F_ONLINK, rtmsg

from hlsp.forwarding.backend import ROUTE_PROTOCOL
from hlsp.forwarding.kernel.routes import Hop, Key, Kind, Route, in_order
from hlsp.forwarding.rules import FAMILIES, TABLE
from hlsp.host import netlink
from hlsp.host.netlink import NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, attribute
from hlsp.host.route_messages import (
    RTA_DST,
    RTA_MULTIPATH,
    RTM_DELROUTE,
    RTM_GETROUTE,
    RTM_NEWROUTE,
    RTMSG,
)
from hlsp.mpls import stack
from hlsp.net import ADDRESS_BITS, Address, Prefix

GROUPS = (7, 8, 11, 19, 27)  # news of IPv4's and IPv6's routes and rules, and of MPLS routes

_AF_MPLS = 28
_LABEL_BITS = 20
_RTM_GETSTATS = 94
_RTA_NEWDST, _RTA_ENCAP, _RTA_TTL_PROPAGATE = 19, 22, 26
_MPLS_IPTUNNEL_DST, _IFLA_STATS_AF_SPEC, _MPLS_STATS_LINK = 1, 5, 1

_RTNEXTHOP = struct.Struct("=HBBi")  # length, flags, weight less one, interface index
_IF_STATS = struct.Struct("=8xI")  # which statistics
_DROPS = struct.Struct("=32xQQQ8xQ")
_DROP_NAMES = ("input_error", "output_error", "unlisted_interface", "unknown_label")


def write(key: Key, route: Route, *, replace: bool) -> None:
    version, length, destination = _destination(key)
    flags, ways = 0, b""
    if len(route.hops) == 1:
        (hop,) = route.hops
        flags, ways = _flags(version, hop), _hop(version, hop, alone=True)
    elif route.hops:
        ways = attribute(RTA_MULTIPATH, b"".join(_one_of_many(version, h) for h in route.hops))
    body = _head(version, length, route.kind, flags, route.mtu, route.source) + destination + ways
    if route.keeps_ttl:
        body += attribute(_RTA_TTL_PROPAGATE, b"\0")
    netlink.request(RTM_NEWROUTE, NLM_F_CREATE | (NLM_F_REPLACE if replace else NLM_F_EXCL), body)


def delete(key: Key) -> None:
    version, length, destination = _destination(key)
    any_kind = 0 if version else Kind.UNICAST
    netlink.request(RTM_DELROUTE, 0, _head(version, length, any_kind) + destination)


def dump() -> list[bytes]:
    """Every route that bears hlsp's protocol number, for `decode`."""
    bodies = (body for _, _, body in netlink.dump(RTM_GETROUTE, RTMSG.size))
    return [body for body in bodies if concerns_hlsp(body) and body[5] == ROUTE_PROTOCOL]


def concerns_hlsp(body: bytes) -> bool:
    """Whether a route or rule's message is about the label table, or hlsp's own IP table."""
    return body[0] == _AF_MPLS or body[4] == TABLE


def decode(body: bytes) -> tuple[Key, Route]:
    message = rtmsg(netlink.HEADER.pack(netlink.HEADER.size + len(body), 0, 0, 0, 0) + body)
    message.decode()
    destination = message.get_attr("RTA_DST")
    key: Key
    if message["family"] == _AF_MPLS:
        key = destination[0]["label"]
    elif destination is None:
        key = Prefix(4 if message["family"] == socket.AF_INET else 6, 0, 0)
    else:
        key = Prefix.of(ip_address(destination), message["dst_len"])
    if message["type"] != Kind.UNICAST:
        return key, Route(kind=Kind.THROW if message["type"] == Kind.THROW else Kind.UNREACHABLE)
    several = message.get_attr("RTA_MULTIPATH") or ()
    hops = in_order(_read_hop(hop, hop["oif"], hop["hops"] + 1) for hop in several)
    source = message.get_attr("RTA_PREFSRC")
    return key, Route(
        hops or (_read_hop(message, message.get_attr("RTA_OIF", 0), 1),),
        mtu=message.get_nested("RTA_METRICS", "RTAX_MTU") or 0,
        source=ip_address(source) if source else None,
        keeps_ttl=netlink.attributes(body, RTMSG.size).get(_RTA_TTL_PROPAGATE) == b"\0",
    )


def drops() -> dict[str, int]:
    """The labelled packets that the kernel has dropped, on all interfaces together."""
    total: Counter[str] = Counter()
    wanted = _IF_STATS.pack(1 << _IFLA_STATS_AF_SPEC - 1)
    for _, _, body in netlink.request(_RTM_GETSTATS, NLM_F_DUMP, wanted):
        found = body[_IF_STATS.size :]
        for kind in (_IFLA_STATS_AF_SPEC, _AF_MPLS, _MPLS_STATS_LINK):
            found = netlink.attributes(found).get(kind, b"")
        if found:
            total.update(dict(zip(_DROP_NAMES, _DROPS.unpack_from(found), strict=True)))
    return dict(total)


def _destination(key: Key) -> tuple[int | None, int, bytes]:
    """The IP version, which a label has not; the length in bits; and the attribute."""
    if isinstance(key, int):
        return None, _LABEL_BITS, attribute(RTA_DST, _packed((key,)))
    network = key.network.to_bytes(ADDRESS_BITS[key.version] // 8)
    return key.version, key.length, attribute(RTA_DST, network)


@lru_cache(1024)
def _head(
    version: int | None,
    length: int,
    kind: int,
    flags: int = 0,
    mtu: int = 0,
    source: Address | None = None,
) -> bytes:
    attributes: list[tuple[str, Any]] = []
    if mtu:
        attributes.append(("RTA_METRICS", {"attrs": [("RTAX_MTU", mtu)]}))
    if source:
        attributes.append(("RTA_PREFSRC", str(source)))
    return _route_message(version, attributes, dst_len=length, type=kind, flags=flags)


def _flags(version: int | None, hop: Hop) -> int:
    """A neighbour is on its link, whatever the kernel's other routes say."""
    return RTNH_F_ONLINK if version and hop.via is not None else 0


def _one_of_many(version: int | None, hop: Hop) -> bytes:
    way = _hop(version, hop, alone=False)
    size = _RTNEXTHOP.size + len(way)
    return _RTNEXTHOP.pack(size, _flags(version, hop), hop.weight - 1, hop.index) + way


def _hop(version: int | None, hop: Hop, *, alone: bool) -> bytes:
    neighbor = _neighbor(version, hop.index if alone else None, hop.via, bool(hop.labels))
    if not hop.labels:
        return neighbor
    if version is None:
        return neighbor + attribute(_RTA_NEWDST, _packed(hop.labels))
    return neighbor + attribute(_RTA_ENCAP, attribute(_MPLS_IPTUNNEL_DST, _packed(hop.labels)))


@lru_cache(1024)
def _neighbor(version: int | None, index: int | None, via: Address | None, pushes: bool) -> bytes:
    attributes: list[tuple[str, Any]] = [] if index is None else [("RTA_OIF", index)]
    if via is None:
        pass
    elif via.version == version:
        attributes.append(("RTA_GATEWAY", str(via)))
    elif version == 6:  # an IPv4 neighbour, written as 6PE does (RFC 4798)
        attributes.append(("RTA_GATEWAY", f"::ffff:{via}"))
    else:
        attributes.append(("RTA_VIA", {"family": FAMILIES[via.version], "addr": str(via)}))
    if version and pushes:
        attributes.append(("RTA_ENCAP_TYPE", LWTUNNEL_ENCAP_MPLS))
    return _route_message(version, attributes)[RTMSG.size :]


def _packed(labels: stack.Stack) -> bytes:
    return stack.encode(stack.entries(labels, ttl=0))


def _route_message(version: int | None, attributes: list[tuple[str, Any]], **fields: int) -> bytes:
    message = rtmsg()
    message.update(fields, proto=ROUTE_PROTOCOL, attrs=attributes, family=_AF_MPLS)
    if version:
        message.update(family=FAMILIES[version], table=TABLE)
    return _encode(message)


def _encode(message: Any) -> bytes:
    message.encode()
    return bytes(message.data[netlink.HEADER.size :])


def _read_hop(holder: Any, index: int, weight: int) -> Hop:
    via = holder.get_attr("RTA_VIA") or {}
    is_ip = via.get("family") in FAMILIES.values()
    text = via["addr"] if is_ip else holder.get_attr("RTA_GATEWAY")
    address = ip_address(text) if text else None
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    records = holder.get_attr("RTA_NEWDST") or holder.get_nested("RTA_ENCAP", "MPLS_IPTUNNEL_DST")
    return Hop(index, address, tuple(record["label"] for record in records or ()), weight)
