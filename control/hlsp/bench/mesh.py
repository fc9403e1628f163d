"""A mesh of H-LSPs against a flat full mesh, on one network: what it saves and what it costs.

The core is a ring of four routers, and the edge routers hang from it in four runs of neighbours.
"""

import gc
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple

from hlsp.bench import progress
from hlsp.config.mesh import Shape
from hlsp.errors import HlspError
from hlsp.lab.network import Lab
from hlsp.lab.simulation import Simulation
from hlsp.lab.topology import Table
from hlsp.rsvp import views

CORE = ("P1", "P2", "P3", "P4")
MEASURES = {
    "pairs_reached": "ordered pairs reached",
    "base_lsps": "base tunnels",
    "edge_to_edge_lsps": "LSPs that carry prefixes",
    "hlsps_at_core": "H-LSPs held in the core",
    "lsps_at_core": "LSPs held in the core",
    "labels_at_core": "labels held in the core",
    "lsps_at_edges": "LSPs held at the edges",
    "labels_at_edges": "labels held at the edges",
    "most_lsps_at_an_edge": "LSPs at the busiest edge",
    "mean_links": "links in the mean path",
    "most_links": "links in the longest path",
    "stretch": "path stretch",
    "messages": "messages to set it up",
    "messages_from_core": "of those, sent by the core",
}

_SET_UP = ("path", "resv", "path_err", "resv_err", "path_tear", "resv_tear")
_TTL = 255  # the way round a large ring is longer than Linux's usual 64

Figures = dict[str, float]
Pair = tuple[str, str]


class _Census(Struct):
    """What one router holds and has sent."""

    labels: int
    messages: int
    lsps: int = 0
    hlsps: int = 0
    base_lsps: int = 0  # this and the next are of those that start here and are up
    edge_to_edge_lsps: int = 0

    @classmethod
    def take(
        cls, lsps: Iterable[Mapping[str, Any]], labels: int, counters: Mapping[str, int]
    ) -> "_Census":
        census = cls(labels, sum(counters.get(f"sent_{kind}", 0) for kind in _SET_UP))
        for lsp in lsps:
            census.lsps += 1
            census.hlsps += lsp["name"].startswith("mesh/") and not lsp["links"]
            if (lsp["role"], lsp["state"]) == ("ingress", "up"):
                census.base_lsps += bool(lsp["links"])
                census.edge_to_edge_lsps += bool(lsp["prefixes"])
        return census


def compare(edges: int, shape: Shape, simulate: bool) -> tuple[Figures, Figures]:
    """The `MEASURES` of the mesh, and those of the flat mesh."""
    names = [f"PE{number}" for number in range(1, edges + 1)]
    homes = {name: CORE[place * len(CORE) // edges] for place, name in enumerate(names)}
    network = {
        "version": 1,
        "routers": [*names, *CORE],
        "taps": False,
        "interface": {"rsvp": True},
        "config": {"labels": {}},  # the whole range: a lab's share is too small for a flat core
        "link": [{"between": chain} for chain in ([*CORE, CORE[0]], *map(list, homes.items()))],
    }
    pairs = list(permutations(names, 2))
    flat_lsps = [{"name": f"{a}-{b}", "from": a, "to": b, "prefixes": [b]} for a, b in pairs]
    run = _simulate if simulate else _run_lab
    progress(f"A {shape} of base tunnels, and {len(pairs):,} H-LSPs")
    mesh = _figures(*run(network | {"mesh": [_mesh(homes, shape)]}, pairs))
    progress(f"A flat mesh of {len(pairs):,} LSPs")
    flat = _figures(*run(network | {"lsp": flat_lsps}, pairs))
    for figures in (mesh, flat):
        figures["stretch"] = figures["mean_links"] / flat["mean_links"]
    return mesh, flat


def _mesh(homes: Mapping[str, str], shape: Shape) -> Table:
    members: list[Table] = [{"router": name, "prefixes": [name]} for name in homes]
    if shape is Shape.TREE:  # the first at each core router is the parent of the others there
        firsts: dict[str, str] = {}
        for member in members:
            name = member["router"]
            first = firsts.setdefault(homes[name], name)
            if member is not members[0]:
                member["parent"] = members[0]["router"] if first == name else first
    return {"name": "mesh", "shape": shape.value, "members": members}


def _run_lab(topology: Table, pairs: Sequence[Pair]) -> tuple[dict[str, _Census], list[int]]:
    with Lab(topology, fork=True) as lab:
        lab.wait_for_lsps(timeout=60 + len(pairs))
        censuses = {
            name: _Census.take(
                router.show("lsp"),
                sum(entry["in_label"] is not None for entry in router.show("lfib")),
                router.show("counters").get("rsvp", {}),
            )
            for name, router in lab.routers.items()
        }
        for name in lab.routers:
            lab.exec(name, "tee", "/proc/sys/net/ipv4/ip_default_ttl", stdin=str(_TTL))
        return censuses, [links for pair in pairs if (links := _ping(lab, *pair))]


def _ping(lab: Lab, source: str, target: str) -> int | None:
    """How many links the answer crossed: its TTL falls at each router, inside LSPs too."""
    command = "ping", "-nc1", "-w3", "-I", lab.address(source), lab.address(target)
    answer = re.search(r"bytes from .* ttl=(\d+)", lab.exec(source, *command, check=False).stdout)
    return None if answer is None else _TTL - int(answer[1]) + 1


def _simulate(topology: Table, pairs: Sequence[Pair]) -> tuple[dict[str, _Census], list[int]]:
    gc.set_threshold(50_000, 20, 100)  # as a daemon does
    gc.collect()  # or the last simulation stays in memory beside this one
    simulation = Simulation(topology)
    if not simulation.run_until(simulation.all_up):
        name, lsp = next(item for item in simulation.lsps().items() if item[1]["state"] != "up")
        raise HlspError(f'the LSP "{name}" from {lsp["from"]} is still down: {lsp["reason"]}')
    censuses = {
        name: _Census.take(
            views.lsps(router.speaker), len(router.lfib.ilm), router.speaker.node.counters
        )
        for name, router in simulation.routers.items()
    }
    traces = ((simulation.trace(source, target), target) for source, target in pairs)
    return censuses, [len(trace.hops) for trace, target in traces if trace.end == target]


def _figures(censuses: Mapping[str, _Census], lengths: Sequence[int]) -> Figures:
    """`lengths` has the links in the path of each pair that was reached."""
    if not lengths:
        raise HlspError("every LSP is up, but no edge router reaches another; try `hlsp doctor`")
    edges = [census for name, census in censuses.items() if name not in CORE]
    at_core, at_edges = _total(censuses[name] for name in CORE), _total(edges)
    return {
        "pairs_reached": len(lengths),
        "base_lsps": at_edges.base_lsps,
        "edge_to_edge_lsps": at_edges.edge_to_edge_lsps,
        "hlsps_at_core": at_core.hlsps,
        "lsps_at_core": at_core.lsps,
        "labels_at_core": at_core.labels,
        "lsps_at_edges": at_edges.lsps,
        "labels_at_edges": at_edges.labels,
        "most_lsps_at_an_edge": max(census.lsps for census in edges),
        "mean_links": sum(lengths) / len(lengths),
        "most_links": max(lengths),
        "messages": at_core.messages + at_edges.messages,
        "messages_from_core": at_core.messages,
    }


def _total(censuses: Iterable[_Census]) -> _Census:
    return _Census(*map(sum, zip(*map(astuple, censuses), strict=True)))
