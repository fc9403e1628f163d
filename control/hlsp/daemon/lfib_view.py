"""The LFIB as users see it, and how a back end's tables differ from it."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

from msgspec import Struct

from hlsp.forwarding.backend import Traffic
from hlsp.mpls.entries import Entry, Nhlfe, Tables, Tunnel
from hlsp.mpls.lfib import Lfib
from hlsp.mpls.stack import Stack
from hlsp.net import Prefix

Key = TypeVar("Key", int, Prefix)


class NextHopView(Struct):
    out_labels: Stack  # the entry's own
    lsp: str | None  # the LSP that it rides in
    stack: Stack | None  # all that is pushed; this and what follows are None while that LSP is down
    via: str | None
    interface: str | None
    weight: int
    dscp: list[int]


class EntryView(Struct):
    in_label: int | None
    prefix: str | None
    owner: str
    fec: str
    action: str
    next_hops: list[NextHopView]
    port: str | None
    packets: int | None  # None where the back end does not count
    bytes: int | None


class Difference(Struct):
    entry: str
    lfib: str | None
    dataplane: str | None


def view(lfib: Lfib, key: int | Prefix, entry: Entry, traffic: Traffic | None) -> EntryView:
    if isinstance(key, Prefix):
        label, prefix, action = None, str(key), "push"
    else:
        swaps = any(nhlfe.labels for nhlfe in entry.nhlfes)
        label, prefix, action = key, None, "swap" if swaps else "pop"
    hops = [_next_hop(lfib, nhlfe) for nhlfe in entry.nhlfes]
    packets, size = (None, None) if traffic is None else (traffic.packets, traffic.bytes)
    return EntryView(
        label, prefix, str(entry.owner), str(entry.fec), action, hops, entry.port, packets, size
    )


def differences(lfib: Lfib, held: Tables) -> list[Difference]:
    ports = (
        Difference(
            f"port {name}",
            *("present" if name in side else None for side in (lfib.ports, held.ports)),
        )
        for name in sorted(lfib.ports.keys() ^ held.ports.keys())
    )
    return [
        *_compare(lfib, "label", lfib.ilm, held.labels),
        *_compare(lfib, "prefix", lfib.ftn, held.prefixes),
        *ports,
    ]


def _next_hop(lfib: Lfib, nhlfe: Nhlfe) -> NextHopView:
    way = lfib.resolve_nhlfe(nhlfe)
    return NextHopView(
        out_labels=nhlfe.labels,
        lsp=nhlfe.link.name if isinstance(nhlfe.link, Tunnel) else None,
        stack=None if way is None else way.labels,
        via=None if way is None else str(way.neighbor.address),
        interface=None if way is None else way.neighbor.interface,
        weight=nhlfe.weight,
        dscp=sorted(nhlfe.dscp),
    )


def _compare(
    lfib: Lfib, kind: str, wanted: Mapping[Key, Entry], held: Mapping[Key, Entry]
) -> Iterator[Difference]:
    for key in sorted(wanted.keys() | held.keys()):
        ours, theirs = _effect(lfib, wanted.get(key)), _effect(lfib, held.get(key))
        if ours != theirs:
            yield Difference(f"{kind} {key}", ours, theirs)


def _effect(lfib: Lfib, entry: Entry | None) -> str | None:
    """What becomes of a packet. None if it is not forwarded."""
    if entry is None:
        return None
    if not entry.nhlfes:
        return "pop"
    ways = filter(None, map(lfib.resolve_nhlfe, entry.nhlfes))
    return " or ".join(sorted({f"{list(way.labels)} to {way.neighbor}" for way in ways})) or None
