"""RSVP's state as plain data, for `hlsp show`. The keys are part of the JSON output."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from hlsp.config.values import color_bits
from hlsp.mpls.entries import Link, Neighbor, Nhlfe
from hlsp.rsvp.channels import Carrier, Channel, Membership
from hlsp.rsvp.downstream import NextHop
from hlsp.rsvp.egress import Termination
from hlsp.rsvp.failure import Failure, if_id, link_name
from hlsp.rsvp.head import Head
from hlsp.rsvp.links import LspLink
from hlsp.rsvp.lsp import Lsp
from hlsp.rsvp.policy import identifier_of
from hlsp.rsvp.request import Route
from hlsp.rsvp.saved import name_of
from hlsp.rsvp.speaker import Speaker
from hlsp.rsvp.upstream import PreviousHop
from hlsp.rsvp.wire import Ipv4Hop, Ipv6Hop, LabelSubobject, UnnumberedHop
from hlsp.te.database import UNLIMITED, UNUSABLE, LinkKey

Row = dict[str, object]


def lsps(speaker: Speaker, name: str | None = None) -> Iterator[Row]:
    """One row for each LSP that starts here, and for each instance of any other."""
    for head in list(speaker.ingress.heads.values()):
        if name in (None, head.config.name):
            yield _head(speaker, head)
    for lsp in list(speaker.lsr.lsps.values()):
        if isinstance(lsp.upstream, PreviousHop) and name in (None, _name(lsp)):
            yield _lsp(lsp, lsp.up, _reason(lsp))


def census(speaker: Speaker) -> Counter[tuple[str, bool]]:
    """How many LSPs there are, by role and by whether they are up."""
    found = Counter(("ingress", head.nhlfe is not None) for head in speaker.ingress.heads.values())
    lsps = speaker.lsr.lsps.values()
    found.update((_role(lsp), lsp.up) for lsp in lsps if isinstance(lsp.upstream, PreviousHop))
    return found


def links(speaker: Speaker) -> Iterator[Row]:
    for wire in speaker.lsr.links.wires.values():
        traits = wire.traits
        yield {
            "name": wire.name,
            "kind": "interface",
            "state": "up" if traits else "down",
            "local": str(wire.addresses[0].ip) if wire.addresses else None,
            "metric": traits and traits.metric,
            "colors": color_bits(traits.colors if traits else 0),
            "mtu": traits and traits.mtu,
            **_load([wire]),
        }
    yield from map(_link, speaker.lsr.links.by_id.values())


def neighbors(speaker: Speaker) -> Iterator[Row]:
    for peer in speaker.lsr.transport.peers.values():
        yield {
            "address": str(peer.address),
            "interface": peer.interface,
            "hello": peer.hello.state.name.lower(),
            "refresh_reduction": peer.outbox.reduced,
            "lsps_in": peer.paths,
            "lsps_out": len(peer.sides) - peer.paths,
        }


def _name(lsp: Lsp) -> str:
    return lsp.request.title.name or str(lsp.key)


def _role(lsp: Lsp) -> str:
    if lsp.downstream is not None:
        return "egress" if isinstance(lsp.downstream, Termination) else "transit"
    return "egress" if lsp.key.session.endpoint in lsp.lsr.node.addresses else "transit"


def _reason(lsp: Lsp) -> str | None:
    if lsp.failure is not None:
        return lsp.failure.reason
    if isinstance(lsp.downstream, NextHop) and not lsp.up:
        return f"waiting for a Resv from {lsp.downstream.peer}"
    return None if lsp.up else "not yet signalled"


def _head(speaker: Speaker, head: Head) -> Row:
    config, lsp, ingress = head.config, head.active.lsp, speaker.ingress
    troubles = (ingress.steering.troubles.get(prefix) for prefix in config.prefixes)
    trouble = head.trouble or next(filter(None, troubles), None)
    reason = trouble or _reason(lsp)
    if (failure := head.failure) is not None and trouble is None:
        reason = _place(head, failure) + failure.reason
    row = _lsp(lsp, head.nhlfe is not None and trouble is None, reason, head.nhlfe)
    if head.trial is not None and head.trial.lsp.failure is not None:
        row["warning"] = f"the change is not applied: {head.trial.lsp.failure.reason}"
    primary = ingress.heads.get(config.standby_for or "", head)
    return row | {
        "role": "ingress",
        "prefixes": [str(prefix) for prefix in config.prefixes],
        "standby_for": config.standby_for,
        "active": ingress.serving(primary) is head,
        "changing": head.trial is not None,
        "draining": config.name in ingress.draining,
        "mtu": head.nhlfe and head.nhlfe.mtu,
    }


def _place(head: Head, failure: Failure) -> str:
    culprits = [link_name(link) for link in failure.links[:1]]
    for number, hop in enumerate(head.active.config.path, 1):
        if str(hop) in culprits:
            return f"hop {number}: "
    return ""


def _lsp(lsp: Lsp, up: bool, reason: str | None, nhlfe: Nhlfe | None = None) -> Row:
    key, request, upstream, downstream = lsp.key, lsp.request, lsp.upstream, lsp.downstream
    grant = downstream.grant if isinstance(downstream, NextHop) else None
    if nhlfe is None and lsp.up and isinstance(downstream, NextHop):
        nhlfe = downstream.exit().nhlfes[0]
    resolved = nhlfe and lsp.lsr.node.lfib.resolve_nhlfe(nhlfe)
    inbound = upstream if isinstance(upstream, PreviousHop) else None
    return {
        "name": _name(lsp),
        "role": _role(lsp),
        "state": "up" if up else "down",
        "reason": None if up else reason,
        "warning": reason if up else None,
        "from": str(key.sender.address),
        "to": str(key.session.endpoint),
        "tunnel_id": key.session.tunnel_id,
        "lsp_id": key.sender.lsp_id,
        "owner": request.title.owner,
        "bandwidth": request.bandwidth,
        "setup_priority": request.setup_priority,
        "hold_priority": request.holding_priority,
        "bidirectional": request.two_way,
        "previous_hop": inbound and str(inbound.peer.address),
        "in_link": inbound and (str(inbound.link) if inbound.link else inbound.peer.interface),
        "in_label": inbound and inbound.label,
        "next_hop": str(downstream.peer.address) if isinstance(downstream, NextHop) else None,
        "out_label": grant and grant.label,
        "stack": list(resolved.labels) if resolved else None,
        "via": resolved and str(resolved.neighbor.address),
        "interface": resolved and resolved.neighbor.interface,
        "nesting": list(_nesting(lsp, nhlfe.link)) if nhlfe else [],
        "route": _route(grant.record or ()) if grant else [],
        "links": [
            link_name(if_id(LinkKey(key.sender.address, identifier_of(each))))
            for each in request.links
        ],
    }


def _nesting(lsp: Lsp, link: Link) -> Iterator[Row]:
    """The LSPs beneath it at this router, each with the labels that it adds."""
    tunnels = lsp.lsr.node.lfib.tunnels
    while not isinstance(link, Neighbor) and link in tunnels:
        yield {"name": link.name, "labels": list(tunnels[link].labels)}
        link = tunnels[link].link


def _route(record: Route) -> list[Row]:
    hops: list[Row] = []
    for item in record:
        if isinstance(item, Ipv4Hop | Ipv6Hop):
            hops.append({"hop": str(item.address), "label": None})
        elif isinstance(item, UnnumberedHop):
            hops.append({"hop": f"{item.router_id}%{item.interface_id}", "label": None})
        elif isinstance(item, LabelSubobject) and hops:
            hops[-1]["label"] = item.label
    return hops


def _link(link: LspLink) -> Row:
    shape, terms, listed = link.shape, link.terms, link.te_link()
    failure = next((carrier.failure for carrier in link.members if carrier.failure), None)
    kind = "segment" if shape.stitching else "lsp"
    return {
        "name": str(link),
        "kind": kind if terms.component is None else "bundle",
        "state": "up" if listed else "down",
        "reason": failure.reason if failure and not listed else None,
        "lsp": shape.name,
        "role": "ingress" if shape.starts_here else "egress",
        "local": name_of(terms.local_id),
        "remote": name_of(terms.remote_id) or None,
        "remote_router": str(shape.far),
        "bidirectional": shape.two_way,
        "plane": shape.plane.value,
        "owner": shape.owner,
        "te_link": terms.te_link,
        "stitching": shape.stitching,
        "advertised": terms.advertise,
        "igp": terms.igp,
        "interface": link.port,
        "metric": listed.metric if listed and listed.metric != UNUSABLE else None,
        "colors": color_bits(listed.colors if listed else 0),
        "depth": listed and listed.depth,
        "mtu": listed and listed.mtu,
        "components": [
            _component(carrier, each) for carrier, each in link.members.items() if each.component
        ],
        **_load(link.working),
    }


def _component(carrier: Carrier, membership: Membership) -> Row:
    return {
        "lsp": carrier.shape.name,
        "local": name_of(membership.component or 0),
        "remote": name_of(membership.remote_component or 0) or None,
        "state": "up" if carrier.traits else "down",
        **_load([carrier]),
    }


def _load(channels: Sequence[Channel]) -> Row:
    capacity = sum(channel.pool.capacity for channel in channels)
    reserved = sum(channel.pool.reserved for channel in channels)
    return {
        "bandwidth": capacity if capacity < UNLIMITED else None,
        "reserved": reserved if reserved < UNLIMITED else None,
        "lsps": sum(len(channel.users) for channel in channels),
    }
