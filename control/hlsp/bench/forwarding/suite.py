"""The cases that are measured round the rings, and the ratios that are drawn from them."""

import statistics
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial

from msgspec import Struct

from hlsp.bench import Result, interleaved, progress
from hlsp.bench.forwarding import bed as beds
from hlsp.bench.forwarding.bed import Bed, Load
from hlsp.bench.forwarding.frames import SIZES, TTL
from hlsp.bench.forwarding.ring import Bursts, measure
from hlsp.errors import HlspError

XDP_REDIRECT = 4
REPEATS = 250  # each lowers the TTL of the same frame
TEST_RUNS = 40

CASES = {
    "floor": "the floor (TTL and redirect)",
    "swap": "swap",
    "push": "push 3",
    "pop_and_swap": "pop 2 and swap to 3",
    "many_labels": "swap among {labels:,} labels",
    "many_prefixes": "push 3 among {prefixes:,} prefixes",
    "two_cores": "swap on two cores",
    "kernel_ipv4": "kernel IPv4 forwarding",
    "kernel_mpls": "kernel MPLS swap",
}
RATIOS = (  # a case, what it is held against, and the target
    ("swap", "floor", 0.9),
    ("push", "floor", 0.8),
    ("pop_and_swap", "floor", 0.8),
    ("swap", "kernel_ipv4", 3.0),
    ("swap", "kernel_mpls", 2.0),
    ("many_labels", "swap", 0.7),
    ("many_prefixes", "push", 0.6),
    ("two_cores", "swap", 1.7),
)

_PUSHES = {"push", "many_prefixes"}  # whose times include bench_unlabel's
_CONTROL = "control"

Round = dict[str, float]  # hops a second, by case
Setting = Sequence[Load]  # the loads that run at once. A case has the best of its settings.


class Options(Struct, frozen=True):
    cases: Collection[str]
    sizes: Sequence[str]
    labels: int
    prefixes: int
    rounds: int
    seconds: float  # of each trial


class Row(Struct, frozen=True):
    name: str
    what: str
    hops_per_second: dict[str, float]  # by frame size
    nanoseconds: float | None  # under BPF_PROG_TEST_RUN


async def run(options: Options) -> tuple[list[Row], list[Result]]:
    labels = options.labels * ("many_labels" in options.cases)
    prefixes = options.prefixes * ("many_prefixes" in options.cases)
    wanted = {*options.cases, *(("floor", _CONTROL) if _PUSHES & {*options.cases} else ())}
    progress("Building the rings and filling the tables")
    async with beds.bed(labels) as bed:
        cases = {
            name: settings for name, settings in _cases(bed, labels, prefixes) if name in wanted
        }
        rates = {size: _rates(bed, cases, size, options) for size in options.sizes}
        times = _nanoseconds(cases, options.rounds)
    names = [name for name in cases if name in options.cases]
    what = {name: CASES[name].format(labels=labels, prefixes=prefixes) for name in names}
    rows = [
        Row(name, what[name], {size: _median(rates[size], name) for size in rates}, times.get(name))
        for name in names
    ]
    results = [
        Result(f"{a}_to_{b}", f"{what[a]}, against {what[b]}", _ratio(rates["64"], a, b), "x", goal)
        for a, b, goal in RATIOS
        if "64" in rates and a in names and b in names
    ]
    results += [
        Result(
            f"write_{table}",
            f"processor time to write 50,000 {table}",
            50_000 * statistics.median(each),
            "s",
        )
        for table, each in bed.write_times.items()
        if each
    ]
    return rows, results


def _median(rounds: Sequence[Round], name: str) -> float:
    return statistics.median(each[name] for each in rounds)


def _ratio(rounds: Sequence[Round], a: str, b: str) -> float:
    """Within each round, since a shared machine changes speed from one second to the next."""
    return statistics.median(each[a] / each[b] for each in rounds)


def _cases(bed: Bed, labels: int, prefixes: int) -> Iterator[tuple[str, list[Setting]]]:
    ring, other = bed.rings
    swap, one_prefix = Load(ring, beds.SWAPPED[:1], bed.hlsp), bed.pushed(beds.ONE_DESTINATION)
    yield "floor", [[Load(ring, swap.labels, bed.floor)]]
    yield _CONTROL, [[Load(ring, one_prefix, bed.control)]]
    yield "swap", [[swap]]
    yield "push", [[Load(ring, one_prefix, bed.unlabel)]]
    yield "pop_and_swap", [[Load(ring, (*beds.POPPED, beds.EXPANDED), bed.hlsp)]]
    yield "many_labels", [[Load(ring, swap.labels, bed.hlsp, bed.add_labels(labels))]]
    yield "many_prefixes", [[Load(ring, one_prefix, bed.unlabel, bed.add_prefixes(prefixes))]]
    if other.core != ring.core:
        yield "two_cores", [[swap, Load(other, beds.SWAPPED[1:])]]
    kernel = list(zip(bed.kernel_rings, beds.KERNEL_DESTINATIONS, beds.SWAPPED, strict=True))
    yield "kernel_ipv4", [[Load(each, (), destination=address)] for each, address, _ in kernel]
    if bed.has_kernel_mpls:
        yield "kernel_mpls", [[Load(each, (label,))] for each, _, label in kernel]


def _rates(bed: Bed, cases: dict[str, list[Setting]], size: str, options: Options) -> list[Round]:
    progress(f"Measuring {len(cases)} cases with {size} frames")

    def trial(setting: Setting) -> Callable[[], float]:
        loads = [(load.ring, load.bursts(SIZES[size])) for load in setting]

        def rate() -> float:
            bed.attach(setting[0].program or bed.hlsp)
            return measure(loads, options.seconds)

        return rate

    trials = {(name, n): trial(each) for name in cases for n, each in enumerate(cases[name])}
    rounds = []
    for _ in range(options.rounds):
        trials = dict(reversed(trials.items()))
        rates = interleaved(trials, 1)
        times = {name: 1 / max(rates[name, n] for n in range(len(cases[name]))) for name in cases}
        rounds.append({name: 1 / time for name, time in _net(times).items()})
    return rounds


def _nanoseconds(cases: dict[str, list[Setting]], rounds: int) -> dict[str, float]:
    loads = {name: first[0] for name, (first, *_) in cases.items() if len(first) == 1}
    trials = {
        name: partial(_test_run, load, load.bursts(SIZES["64"]))
        for name, load in loads.items()
        if load.program is not None
    }
    return _net(interleaved(trials, rounds))


def _net(times: dict[str, float]) -> dict[str, float]:
    """Without what it costs to take the labels off again between pushes."""
    harness = max(0.0, times[_CONTROL] - times["floor"]) if _CONTROL in times else 0.0
    return {name: time - harness * (name in _PUSHES) for name, time in times.items()}


def _test_run(load: Load, bursts: Bursts) -> float:
    """Repeats reuse the rewritten frame, so each case's output is a fit input. Also checks it."""
    assert load.program is not None
    times = []
    payload = 14 + 4 * len(load.labels) + 20
    for frame in next(bursts)[:TEST_RUNS]:
        after = load.program.test_run(frame, load.ring.in_index, REPEATS)
        is_intact = after.frame[payload:] == frame[payload:] and after.frame[17] == TTL - REPEATS
        if after.verdict != XDP_REDIRECT or not is_intact:
            raise HlspError(f"{load.program.name} made {after.frame.hex()} of {frame.hex()}")
        times.append(after.nanoseconds)
    return statistics.mean(times)
