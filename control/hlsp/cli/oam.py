"""`hlsp ping` and `hlsp trace`."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from statistics import fmean
from typing import Annotated, Any

import typer

from hlsp.cli.options import Json, Socket, ingress_names
from hlsp.cli.output import print_json
from hlsp.client import Client
from hlsp.text import printable

Target = Annotated[
    str,
    typer.Argument(
        help="The name of an LSP that starts here, or a prefix that LDP binds.",
        autocompletion=ingress_names,
    ),
]
Timeout = Annotated[
    float, typer.Option("--timeout", "-W", min=0.001, max=3600, help="Seconds to wait for a reply.")
]
Flow = Annotated[
    int, typer.Option(min=0, max=0xFFFF, help="Another number may take another equal-cost path.")
]
Item = dict[str, Any]


def ping(
    target: Target,
    count: Annotated[int, typer.Option("--count", "-c", min=1, help="Requests to send.")] = 5,
    interval: Annotated[
        float, typer.Option("--interval", "-i", min=0, max=3600, help="Seconds between requests.")
    ] = 0.2,
    timeout: Timeout = 2.0,
    size: Annotated[
        int, typer.Option("--size", "-s", min=0, max=65_000, help="Pad the IP packet to this size.")
    ] = 0,
    flow: Flow = 0,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Check that an LSP carries packets to its egress. Exit 0 if the egress answers."""
    items = Client(socket).stream(
        "ping", target=target, count=count, interval=interval, timeout=timeout, size=size, flow=flow
    )
    heading, replies = _follow(items, None if as_json else _reply_line)
    times = [reply["time_ms"] for reply in replies if reply["ok"]]
    if as_json:
        print_json(heading | {"sent": len(replies), "received": len(times), "replies": replies})
    elif times:
        print(
            f"{len(times)} of {len(replies)} reached the egress; round trip min/avg/max "
            f"{min(times):.2f}/{fmean(times):.2f}/{max(times):.2f} ms"
        )
    else:
        print(f"0 of {len(replies)} were confirmed by the egress; `hlsp trace` may show why")
    raise typer.Exit(0 if times else 1)


def trace(
    target: Target,
    max_ttl: Annotated[
        int, typer.Option("--max-ttl", "-m", min=1, max=255, help="The most hops to try.")
    ] = 64,
    timeout: Timeout = 2.0,
    flow: Flow = 0,
    socket: Socket = None,
    as_json: Json = False,
) -> None:
    """Show each router and label along an LSP, and where it breaks. Exit 0 at the egress."""
    items = Client(socket).stream(
        "trace", target=target, max_ttl=max_ttl, timeout=timeout, flow=flow
    )
    heading, hops = _follow(items, None if as_json else _hop_line)
    reached = bool(hops) and hops[-1]["ok"]
    fault = None if reached else _fault(heading, hops)
    if as_json:
        print_json(heading | {"reached": reached, "fault": fault, "hops": hops})
    elif fault:
        print(fault["text"])
    raise typer.Exit(0 if reached else 1)


def _follow(items: Iterator[Item], line: Callable[[Item], str] | None) -> tuple[Item, list[Item]]:
    """Print the results as they come. After Ctrl-C, what has come still counts."""
    heading, results = next(items), []
    if line:
        print(printable(_heading_line(heading)), flush=True)
    with suppress(KeyboardInterrupt):
        for item in items:
            results.append(item)
            if line:
                print(printable(line(item)), flush=True)
    return heading, results


def _heading_line(heading: Item) -> str:
    target, fec = heading["target"], heading["fec"]
    what = fec if fec == f"LDP {target}" else f"{target} ({fec})"
    return f"{what}: {_stack(heading['labels'])} to {heading['next_hop']} on {heading['interface']}"


def _stack(labels: list[int]) -> str:
    return f"({','.join(map(str, labels))})" if labels else "no label"


def _answer(item: Item) -> str:
    if item["from"] is None:
        return str(item["status"])
    return f"{item['from']:<15} {item['time_ms']:6.2f} ms  {item['status']}"


def _reply_line(reply: Item) -> str:
    return f"{reply['sequence']:>3}  {_answer(reply)}"


def _hop_line(hop: Item) -> str:
    ways = " or ".join(
        f"{_stack(way['labels'])} to {way['next_hop'] or 'a tunnel'}" for way in hop["downstream"]
    )
    line = f"{hop['ttl']:>3}  {_answer(hop | {'status': ways or hop['status']})}"
    if hop["downstream"] and hop["expected"]:
        before, after = hop["expected"]["fecs"], hop["downstream"][0]["fecs"]
        line += "".join(f"; leaves {fec}" for fec in before if fec not in after)
        line += "".join(f"; enters {fec}" for fec in reversed(after) if fec not in before)
    if hop["strayed"]:
        line += f"; but {_expected(hop)} was expected"
    return line


def _expected(hop: Item) -> str:
    return f"{_stack(hop['expected']['labels'])} to {hop['expected']['next_hop']}"


def _fault(heading: Item, hops: list[Item]) -> Item | None:
    """The first place where what a router got is not what the one before says that it sends."""
    while len(hops) > 1 and hops[-1]["from"] is None and hops[-2]["from"] is None:
        hops = hops[:-1]
    for before, hop in pairwise([{"from": heading["source"]}, *hops]):
        if hop["strayed"] or (hop is hops[-1] and not hop["downstream"]):
            router, text = _blame(before["from"], hop)
            return {"ttl": hop["ttl"], "router": router, "text": text}
    return None


def _blame(before: str | None, hop: Item) -> tuple[str | None, str]:
    sent = f"{before} should send {_expected(hop)}" if hop["expected"] else None
    if hop["from"] is None:
        where = f"{sent}, and nothing answers from there on" if sent else "nothing answers"
        return before, f"{where}: the LSP breaks there, or the replies have no way back"
    received = hop["received"]
    if sent and received is not None and (hop["strayed"] or received != hop["expected"]["labels"]):
        got = f"{hop['from']} got {_stack(received)}"
        return before, f"the LSP breaks at {before}, which should send {_expected(hop)}; {got}"
    labels = "" if received is None else f", which got {_stack(received)}"
    return hop["from"], f"the LSP breaks at {hop['from']}{labels}: {hop['status']}"
