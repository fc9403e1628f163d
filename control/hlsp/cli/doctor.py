"""`hlsp doctor`."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from hlsp.cli.options import Json
from hlsp.cli.output import print_json, print_table
from hlsp.doctor.findings import Verdict


def doctor(
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", help="Check what this file needs.", readable=False),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check this machine: bcc, XDP, kernel MPLS, offloads and MTUs. Exits with 1 on an error."""
    from hlsp.config.router import load_router
    from hlsp.doctor.examination import examine

    findings = list(examine(load_router(config) if config else None))
    if as_json:
        print_json(msgspec.to_builtins(findings))
    else:
        rows = ((each.verdict, each.interface, each.check, each.text) for each in findings)
        print_table(["verdict", "interface", "check", "finding"], rows)
    if any(each.verdict is Verdict.ERROR for each in findings):
        raise typer.Exit(1)
