"""The loaded program and its maps: made anew, or found in the kernel."""

from __future__ import annotations

import mmap
from functools import cache
from pathlib import Path

from hlsp.config.forwarding import ForwardingConfig, TtlModel
from hlsp.config.router import RouterConfig
from hlsp.forwarding.xdp import layout
from hlsp.forwarding.xdp.bpf import Program, ProgramType
from hlsp.forwarding.xdp.build import Build, dataplane
from hlsp.forwarding.xdp.layout import SPARE_REWRITES, U32, U64, Outcome, Settings

FORWARD, RELAY = "hlsp_forward", "hlsp_relay"

SPARE_SLOTS = 1 << 13  # for ports, and for static labels above the dynamic range


@cache
def cpu_count(which: str) -> int:
    """One more than the highest CPU that is "present" or "possible"."""
    ranges = Path("/sys/devices/system/cpu", which).read_text()
    return int(ranges.replace("-", ",").split(",")[-1]) + 1


def sizes(config: RouterConfig, cpus: int) -> dict[str, int]:
    """What dataplane/tables.h leaves to the loader."""
    labels, prefixes = config.labels.last + 1, config.forwarding.prefixes
    # After a restart, stale next hops stand beside those that replace them.
    next_hops = 1 << (2 * config.forwarding.links + SPARE_REWRITES - 1).bit_length()
    return {
        "LABELS": labels,
        "SLOTS": labels + prefixes + SPARE_SLOTS,
        # It stays sparse even with as many IP routes again, as exceptions.
        "INDEX_BITS": (4 * (prefixes + SPARE_SLOTS) - 1).bit_length(),
        "NEXT_HOPS": next_hops,
        "CPUS": cpus,
        "PAGE_SIZE": mmap.PAGESIZE,
    }


def build(config: RouterConfig, cpus: int) -> Build:
    functions = {FORWARD: ProgramType.XDP, RELAY: ProgramType.TC}
    return Build(dataplane() / "hlsp.c", functions, sizes(config, cpus))


class LayoutError(Exception):
    """The program's tables are of a version that this daemon cannot read."""


class Forwarder:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.maps = program.maps()
        self.settings = Settings.from_buffer(self.maps["settings"].memory())

    @classmethod
    def load(cls, config: RouterConfig) -> tuple[Forwarder, Program]:
        """A new forwarder with empty tables, and its relay."""
        programs = build(config, cpu_count("present")).load()
        forwarder = cls(programs[FORWARD])
        forwarder.maps |= programs[RELAY].maps()
        settings = forwarder.settings
        settings.version, settings.labels = layout.VERSION, config.labels.last + 1
        settings.seed = int(config.router_id)
        forwarder.configure(config.forwarding)
        return forwarder, programs[RELAY]

    @classmethod
    def found(cls, program: Program) -> Forwarder:
        """One that another process loaded, perhaps of another release."""
        settings = program.maps().get("settings")
        first = settings and settings.get(U32.pack(0))
        version = U32.unpack_from(first)[0] if first else None
        if version != layout.VERSION:
            raise LayoutError(f"its tables have layout {version}, not {layout.VERSION}")
        return cls(program)

    def configure(self, config: ForwardingConfig) -> None:
        self.settings.punt_interval = 10**9 // config.punt_rate
        self.settings.pipe = layout.PIPE * (config.ttl_model is TtlModel.PIPE)
        self.settings.traffic_class[:] = config.traffic_classes

    def outcomes(self, kind: str) -> dict[str, int]:
        """The counts of each "DROP" or of each "PUNT", by cause."""
        return {
            outcome.name.partition("_")[2].lower(): self._count(outcome)
            for outcome in Outcome
            if outcome.name.startswith(kind)
        }

    def inherit_outcomes(self, old: Forwarder) -> None:
        for outcome in Outcome:
            copies = U64.pack(old._count(outcome)).ljust(U64.size * cpu_count("possible"), b"\0")
            self.maps["outcomes"].put(U32.pack(outcome), copies)

    def _count(self, outcome: Outcome) -> int:
        copies = self.maps["outcomes"].get(U32.pack(outcome), cpu_count("possible")) or b""
        return sum(memoryview(copies).cast("Q"))
