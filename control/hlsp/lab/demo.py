"""Figure 1 of draft-hummel-mpls-hierarchical-lsp-03, built, signalled and watched on every link."""

import os
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import pairwise, permutations
from pathlib import Path

from msgspec import Struct

from hlsp.lab.namespace import LabError
from hlsp.lab.network import Lab
from hlsp.lab.tap import Tap
from hlsp.lab.topology import LspSpec, built_in
from hlsp.mpls.stack import FIRST_UNRESERVED, Stack

LSP, INGRESS, EGRESS = "U16", "PE1", "PE6"
TCP_BYTES = 500_000
# What the draft expects on each link. A letter stands for whatever label signalling chose.
FIGURE = (
    *("a,a1,a2", "b,a1,a2", "0,a1,a2", "c,0,a2", "0,0,a2"),
    *("d,b2", "e,b2", "0,b2"),
    *("f,b1,0", "0,b1,0", "g,0,0", "h,0,0", "0,0,0"),
)

Progress = Callable[[str], None]


class Crossing(Struct, frozen=True):
    """How the LSP's packets crossed one link."""

    link: str
    labels: Stack  # as captured
    figure: str
    lsps: tuple[str, ...]  # that the labels belong to


def run(dataplane: str, pcap: Path | None, progress: Progress) -> list[Crossing]:
    name = f"demo-{secrets.token_hex(4)}"
    lab = Lab(built_in()["figure1"], name, start=False, fork=True, config={"dataplane": dataplane})
    progress(f"Building {len(lab.routers)} routers and {len(lab.plan.links)} links in namespaces")
    with lab, ExitStack() as stack:
        stack.callback(progress, "Removing the network")
        taps = {link: stack.enter_context(lab.tap(link)) for link in lab.plan.links}
        if pcap is not None:  # they are of most use when something has gone wrong
            stack.callback(_write_captures, taps, pcap, progress)
        progress(f"Starting a daemon on each, with the {dataplane} data plane")
        lab.start()
        _signal(lab, progress)
        crossings = _ping(lab, taps, progress)
        lab.tcp(INGRESS, EGRESS, TCP_BYTES)
        progress(f"TCP carried {TCP_BYTES // 1000} kB from {INGRESS} to {EGRESS} intact")
    return crossings


def differences(crossings: Sequence[Crossing]) -> list[str]:
    """The links whose stacks are not the figure's. Each letter must stand for one label."""
    chosen: dict[str, int] = {}

    def fits(letter: str, label: int) -> bool:
        if letter == "0":
            return label == 0
        return label >= FIRST_UNRESERVED and chosen.setdefault(letter, label) == label

    return [
        each.link
        for each in crossings
        if len(letters := each.figure.split(",")) != len(each.labels)
        or not all(map(fits, letters, each.labels))
    ]


def _signal(lab: Lab, progress: Progress) -> None:
    lsps = {lsp.name: lsp for lsp in lab.plan.topology.lsp}
    levels = {name: max(len(nest) for _, nest in _hops(lsps, name)) for name in lsps}
    for level in sorted(set(levels.values())):
        names = [name for name in lsps if levels[name] == level]
        lab.wait_for_lsps(*names)
        progress(f"RSVP-TE has set up level {level}: {' '.join(names)}")


def _ping(lab: Lab, taps: Mapping[str, Tap], progress: Progress) -> list[Crossing]:
    for near, far in permutations((INGRESS, EGRESS)):
        if route := lab.exec(near, "ip", "route", "show", "match", lab.address(far)).stdout:
            raise LabError(f"{near} should have no IP route to {far}, but has {route.strip()}")
    mark = os.urandom(8)
    lab.wait_for_ping(INGRESS, EGRESS, "-p", mark.hex())
    progress(f"{EGRESS} answers a ping from {INGRESS}, though neither has an IP route to the other")
    hops = list(_hops({lsp.name: lsp for lsp in lab.plan.topology.lsp}, LSP))
    crossings = []
    for ((sender, _), (receiver, lsps)), figure in zip(
        pairwise([(INGRESS, ()), *hops]), FIGURE, strict=True
    ):
        link = f"{sender}-{receiver}"
        if not (frames := taps[link].frames(sender, containing=mark)):
            raise LabError(f"the ping was answered, but was not seen on the link {link}")
        crossings.append(Crossing(link, frames[-1].labels, figure, lsps))
    return crossings


def _hops(lsps: Mapping[str, LspSpec], name: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each router that the LSP reaches, with the LSPs that it is then inside, lowest first."""
    for hop in lsps[name].path:
        for router, lower in _hops(lsps, hop) if hop in lsps else [(hop, ())]:
            yield router, (*lower, name)


def _write_captures(taps: Mapping[str, Tap], folder: Path, progress: Progress) -> None:
    progress(f"Writing {len(taps)} captures to {folder}")
    for link, tap in taps.items():
        path = folder / f"{link}.pcap"
        try:
            tap.write(path)
        except OSError as error:
            raise LabError(f"cannot write {path}: {error.strerror}") from None
