"""`hlsp bench forwarding`."""

import asyncio
import os
import re
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated

import msgspec
import typer
from typer import Option

from hlsp.bench import machine, report
from hlsp.bench.forwarding import chart as charts
from hlsp.bench.forwarding import suite, wire
from hlsp.bench.forwarding.frames import FIRST_DESTINATION, SIZES
from hlsp.cli.options import Json
from hlsp.cli.output import print_json, print_table
from hlsp.errors import HlspError
from hlsp.mpls.stack import MAX_LABEL

_CASE = f"Measure only this; may be repeated. One of {', '.join(suite.CASES)}."
_SIZE = f"Only these frames; may be repeated. One of {', '.join(SIZES)}."
_SECONDS = "The length of each trial: by default 0.05, or 5 with --send."


def forwarding(
    case: Annotated[list[str] | None, Option(help=_CASE)] = None,
    size: Annotated[list[str] | None, Option(help=_SIZE)] = None,
    labels: Annotated[int, Option(min=1, max=1_000_000, help="For many_labels.")] = 1_000_000,
    prefixes: Annotated[int, Option(min=1, max=100_000, help="For many_prefixes.")] = 100_000,
    rounds: Annotated[int, Option(min=1, help="How many trials of each case.")] = 15,
    seconds: Annotated[float | None, Option(min=0.001, max=600, help=_SECONDS)] = None,
    chart: Annotated[Path | None, Option(help="Write a bar chart, as SVG.")] = None,
    send: Annotated[str | None, Option(help="Send on this interface, not round a ring.")] = None,
    receive: Annotated[str | None, Option(help="With --send: count on this interface.")] = None,
    mac: Annotated[str | None, Option(help="With --send: the router's MAC address.")] = None,
    label: Annotated[
        list[int] | None,
        Option(min=0, max=MAX_LABEL, help="With --send: a label, top first; may be repeated."),
    ] = None,
    destination: Annotated[str, Option(help="With --send: the IPv4 destination.")] = str(
        FIRST_DESTINATION
    ),
    as_json: Json = False,
) -> None:
    """Hops a second on one core, against the floor of XDP and against the kernel."""
    sizes = _chosen("--size", size, list(SIZES))
    cases = _chosen("--case", case, list(suite.CASES))
    stream = None
    if send or receive or mac or label:
        if not (send and receive and mac) or chart:
            raise typer.BadParameter("--send, --receive and --mac go together, without --chart")
        stream = wire.Stream(send, receive, _mac(mac), tuple(label or ()), _address(destination))
    if chart and not chart.parent.is_dir():
        raise typer.BadParameter(f"there is no folder {chart.parent}", param_hint="--chart")
    if os.geteuid():
        raise HlspError("the benchmark needs root; use sudo")
    if stream:
        _print_outcomes(wire.run(stream, sizes, seconds or 5.0), as_json)
    else:
        _rings(
            suite.Options(cases, sizes, labels, prefixes, rounds, seconds or 0.05), chart, as_json
        )


def _rings(options: suite.Options, chart: Path | None, as_json: bool) -> None:
    rows, results = asyncio.run(suite.run(options))
    if not rows:
        raise HlspError(
            "this machine has no kernel MPLS or no second core, so nothing was measured"
        )
    is_emulated = machine()["cpu"].startswith("QEMU")
    if not as_json:
        print("Million hops a second, and nanoseconds a packet under BPF_PROG_TEST_RUN")
        print_table(["case", *options.sizes, "ns"], map(_cells, rows))
        print("\nThe processor is emulated." if is_emulated else "")
    report(results, as_json, cases=msgspec.to_builtins(rows), emulated=is_emulated)
    if chart:
        try:
            chart.write_text(charts.svg(rows, "{cpu}, Linux {kernel}".format_map(machine())))
        except OSError as error:
            raise HlspError(f"{chart}: {error.strerror}") from None


def _cells(row: suite.Row) -> list[str | None]:
    rates = (f"{rate / 1e6:.2f}" for rate in row.hops_per_second.values())
    return [row.what, *rates, None if row.nanoseconds is None else f"{row.nanoseconds:.0f}"]


def _print_outcomes(outcomes: list[wire.Outcome], as_json: bool) -> None:
    if as_json:
        print_json({"trials": msgspec.to_builtins(outcomes), "machine": machine()})
        return
    print_table(
        ["frames", "sent/s", "received/s", "lost"],
        (
            [
                each.size,
                f"{each.sent / each.seconds:,.0f}",
                f"{each.received / each.seconds:,.0f}",
                f"{1 - each.received / max(each.sent, 1):.2%}",
            ]
            for each in outcomes
        ),
    )


def _chosen(option: str, asked: list[str] | None, known: list[str]) -> list[str]:
    words = {word.lower() for word in asked or known}
    if unknown := words.difference(known):
        raise typer.BadParameter(f"{min(unknown)} is none of {', '.join(known)}", param_hint=option)
    return [word for word in known if word in words]


def _mac(text: str) -> bytes:
    if not re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text, re.IGNORECASE):
        raise typer.BadParameter(f"{text} is not like 02:00:00:00:00:01", param_hint="--mac")
    return bytes.fromhex(re.sub("[:-]", "", text))


def _address(text: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--destination") from None
