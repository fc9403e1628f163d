"""What the benchmarks share: medians of interleaved runs, and a report against targets."""

import os
import platform
import statistics
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from hlsp.cli.output import print_json, print_table

Key = TypeVar("Key")


class Result(msgspec.Struct, frozen=True, omit_defaults=True):
    name: str  # its key in JSON
    what: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        """Whether the target holds, if there is one."""
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


def interleaved(trials: Mapping[Key, Callable[[], float]], rounds: int) -> dict[Key, float]:
    """Each trial's median. They take turns, so that a noisy moment falls on all of them alike."""
    samples: dict[Key, list[float]] = {key: [] for key in trials}
    for turn in range(rounds):
        for key in reversed(samples) if turn % 2 else samples:
            samples[key].append(trials[key]())
    return {key: statistics.median(values) for key, values in samples.items()}


def machine() -> dict[str, Any]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {
        "cpu": next(models, platform.machine()),
        "cores": len(os.sched_getaffinity(0)),
        "kernel": platform.release(),
        "python": platform.python_version(),
    }


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def report(results: Iterable[Result], as_json: bool, **details: Any) -> None:
    """Print a table; or one JSON object with each value by name, the targets and `details`."""
    results = list(results)
    if as_json:
        values = {result.name: result.value for result in results}
        full = [msgspec.to_builtins(result) | {"met": result.met} for result in results]
        print_json({**values, **details, "results": full, "machine": machine()})
        return
    print_table(
        ["measure", "result", "target", "met"],
        ([r.what, _quantity(r.value, r.unit), _target(r), r.met] for r in results),
    )
    print("{cpu}, {cores} cores, Linux {kernel}, Python {python}".format_map(machine()))


def _quantity(value: float, unit: str) -> str:
    number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{number} {unit}".rstrip()


def _target(result: Result) -> str | None:
    if result.at_least is not None:
        return f">= {_quantity(result.at_least, result.unit)}"
    return None if result.at_most is None else f"<= {_quantity(result.at_most, result.unit)}"
