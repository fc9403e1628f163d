"""`hlsp demo`: a three-level LSP across 14 routers, from nothing and back to nothing."""

import time
from pathlib import Path
from typing import Annotated

import typer

from hlsp.cli.output import print_table
from hlsp.config.daemon import Dataplane
from hlsp.errors import HlspError


def demo(
    pcap: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep a capture of each link here.")
    ] = None,
    dataplane: Annotated[
        Dataplane, typer.Option(help="The back end, for all routers.", case_sensitive=False)
    ] = Dataplane.XDP,
) -> None:
    """Build 14 routers, send traffic through a three-level LSP, and show its label stacks."""
    began = time.monotonic()
    from hlsp.lab import demo, registry
    from hlsp.lab.network import interrupt_on_termination

    def progress(step: str) -> None:
        print(f"[{time.monotonic() - began:5.1f} s] {step}", flush=True)

    registry.require_root()
    if pcap is not None:
        try:
            pcap.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise HlspError(f"--pcap: cannot make the folder {pcap}: {error.strerror}") from None
    interrupt_on_termination()
    crossings = demo.run(dataplane.value, pcap, progress)

    print(f"\nThe ping's labels in {demo.LSP}, top first, as captured on each link:\n")
    print_table(
        ["link", "labels", "figure 1", "lsps"],
        (
            [each.link, f"({','.join(map(str, each.labels))})", f"({each.figure})", each.lsps]
            for each in crossings
        ),
    )
    if wrong := demo.differences(crossings):
        raise HlspError(f"the stacks are not those of Figure 1 on {', '.join(wrong)}")
    print("\nThese are the stacks of Figure 1 in draft-hummel-mpls-hierarchical-lsp-03.")
    print("To keep this network and look around in it: hlsp lab up figure1")
