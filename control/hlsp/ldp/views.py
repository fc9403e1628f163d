"""What `hlsp show ldp` shows. A password is only ever said to exist."""

from msgspec import Struct

from hlsp.ldp.bindings import Role
from hlsp.ldp.next_hops import Ways
from hlsp.ldp.peer import Peer
from hlsp.ldp.remote import Remote
from hlsp.ldp.session import State
from hlsp.ldp.speaker import Speaker
from hlsp.mpls.entries import Link, Neighbor
from hlsp.net import Address, Prefix
from hlsp.routing import RouteKind


class AdjacencyView(Struct):
    interface: str | None  # None if it is targeted
    source: str
    hold_time: int


class NeighborView(Struct):
    lsr_id: str
    label_space: int
    state: str
    reason: str | None  # why it is not operational
    transport_address: str | None
    role: str | None
    uptime: float | None
    keepalive_time: int | None
    max_pdu_length: int | None
    md5: bool
    ttl_security: bool
    graceful_restart: bool
    restart: str | None  # how far it has come, while it restarts
    capabilities: list[str]
    end_of_lib: bool
    adjacencies: list[AdjacencyView]
    addresses: list[str]
    labels_received: int
    labels_advertised: int
    labels_stale: int
    messages_received: int
    messages_sent: int
    sessions_opened: int


class NextHopView(Struct, gc=False):
    via: str | None
    interface: str | None
    lsp: str | None


class RemoteView(Struct, gc=False):
    peer: str
    label: int
    in_use: bool
    stale: bool
    next_hops: list[NextHopView]
    reason: str | None  # why it is not in use


class BindingView(Struct, gc=False):
    fec: str
    local_label: int | None
    route: str | None
    match: str | None  # "exact" or "longest"
    in_use: bool
    egress: bool
    reason: str | None  # why it is not in use, or not wholly installed
    remote: list[RemoteView]


def neighbor(peer: Peer, now: float) -> NeighborView:
    session, advertiser, remote = peer.session, peer.advertiser, peer.remote
    up = session if advertiser else None
    return NeighborView(
        lsr_id=str(peer.id.lsr_id),
        label_space=peer.id.label_space,
        state=session.state if session else State.CLOSED,
        reason=None if up else peer.reason,
        transport_address=str(peer.address) if peer.address else None,
        role=("active" if peer.is_active else "passive") if peer.address else None,
        uptime=round(now - (up.up_at or 0), 1) if up else None,
        keepalive_time=up.keepalive_time if up else None,
        max_pdu_length=up.max_pdu_length if up else None,
        md5=peer.config.password is not None,
        ttl_security=bool(session and peer.minimum_ttl),
        graceful_restart=bool(peer.helper.phase or (up and up.fault_tolerance)),
        restart=peer.helper.phase,
        capabilities=sorted(
            kind.name.removesuffix("_CAPABILITY").lower().replace("_", "-")
            for kind in (up.capabilities if up else ())
        ),
        end_of_lib=bool(up and not peer.unfinished),
        adjacencies=[
            AdjacencyView(each.channel.interface, str(each.source), each.hold_time)
            for each in peer.adjacencies
        ],
        addresses=[str(address) for address in sorted(remote.addresses, key=_order)],
        labels_received=len(remote.labels),
        labels_advertised=len(advertiser.advertised) if advertiser else 0,
        labels_stale=len(remote.stale),
        messages_received=session.received if session else 0,
        messages_sent=session.sent if session else 0,
        sessions_opened=peer.sessions_opened,
    )


def binding(speaker: Speaker, fec: Prefix) -> BindingView:
    bindings = speaker.bindings
    match = bindings.route(fec)
    remotes = [
        _remote(fec, remote, match and match[1])
        for remote in bindings.next_hops.remotes.values()
        if fec in remote.labels
    ]
    switched = any(remote.in_use for remote in remotes)
    egress = not switched and bindings.role(fec, match) in (Role.EGRESS, Role.PROXY_EGRESS)
    reason = bindings.errors.get(fec)
    if reason is None and not (switched or egress):
        reason = _why_unused(speaker, fec, match)
    return BindingView(
        fec=str(fec),
        local_label=bindings.local.bound.get(fec),
        route=match and str(match[0]),
        match=match and ("exact" if match[0] == fec else "longest"),
        in_use=reason is None,
        egress=egress,
        reason=reason,
        remote=remotes,
    )


def _remote(fec: Prefix, remote: Remote, ways: Ways | None) -> RemoteView:
    links = [link for link, peer in (ways.peers if ways else ()) if peer is remote]
    reason = None
    if not remote.accepts(fec):
        reason = "refused by `accept`"
    elif not links:
        reason = "not the next hop" if ways else "no route"
    return RemoteView(
        peer=str(remote.id.lsr_id),
        label=remote.labels[fec],
        in_use=reason is None,
        stale=fec in remote.stale,
        next_hops=[] if reason else list(map(_next_hop, links)),
        reason=reason,
    )


def _next_hop(link: Link) -> NextHopView:
    if isinstance(link, Neighbor):
        return NextHopView(str(link.address), link.interface, None)
    return NextHopView(None, None, link.name)


def _why_unused(speaker: Speaker, fec: Prefix, match: tuple[Prefix, Ways] | None) -> str:
    if match is None:
        if speaker.node.config.longest_match.permits(fec):
            return "no route contains it"
        return "no exact route, and longest match is off for it"
    _, ways = match
    if ways.kind is RouteKind.BLACKHOLE:
        return "its route discards"
    if ways.kind is not RouteKind.GATEWAY:
        return "it is attached here, and is not originated"
    if ways.outside:
        return "its route leaves by an interface without LDP"
    if not ways.peers:
        return "its next hop is no LDP peer on that link"
    if any(fec in remote.labels for _, remote in ways.peers):
        return "the next hop's label is refused by `accept`"
    return "its next hop has given no label"


def _order(address: Address) -> tuple[int, int]:
    return address.version, int(address)
