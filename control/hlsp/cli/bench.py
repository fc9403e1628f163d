"""`hlsp bench`: each benchmark's command is loaded only when it runs."""

import typer

from hlsp.cli.lazy import lazy_group

BENCHMARKS = {
    "forwarding": "hlsp.cli.bench_forwarding:forwarding",
    "signalling": "hlsp.cli.bench_signalling:signalling",
    "mesh": "hlsp.cli.bench_mesh:mesh",
    "failover": "hlsp.cli.bench_failover:failover",
}

app = typer.Typer(cls=lazy_group(BENCHMARKS))


@app.callback()
def bench() -> None:
    """Measure forwarding, signalling, meshes and failover, inside network namespaces."""
    from hlsp.lab.network import interrupt_on_termination

    interrupt_on_termination()
