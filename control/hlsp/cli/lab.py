"""`hlsp lab`: networks of namespaces, from a topology file or a built-in name."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from hlsp.cli.lazy import lazy_group
from hlsp.cli.options import Json
from hlsp.cli.output import print_json, print_table

app = typer.Typer(
    cls=lazy_group({"graph": "hlsp.cli.graph:graph"}),
    help="Build networks of namespaces from a topology file.",
)

Source = Annotated[
    str, typer.Argument(metavar="TOPOLOGY", help="A topology file, or a built-in name.")
]
LabName = Annotated[str, typer.Argument(metavar="LAB", help="A lab's name, or its topology file.")]
DataplaneName = Annotated[
    str | None, typer.Option(metavar="xdp|kernel", help="The back end, for all routers.")
]


@app.command()
def up(
    source: Source,
    name: Annotated[str | None, typer.Option(help="By default, the topology's name.")] = None,
    dataplane: DataplaneName = None,
) -> None:
    """Build a lab and start its routers. It stays until `hlsp lab down`."""
    from hlsp.lab.network import Lab, interrupt_on_termination

    interrupt_on_termination()
    lab = Lab(source, name or _name(source), config={"dataplane": dataplane} if dataplane else {})
    lab.up(progress=print)
    print_table(
        ["node", "addresses", "interfaces"],
        (
            [node.name, node.addresses(), [f"{end.interface}={end.address()}" for end in node.ends]]
            for node in lab.plan.nodes.values()
        ),
    )
    print(f"The lab {lab.name} is up. Its configurations and logs are in {lab.directory}.")


@app.command()
def down(lab: LabName) -> None:
    """Remove a lab, and end every process in it."""
    from hlsp.lab import registry

    registry.remove(_name(lab))


@app.command(
    "exec", context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False}
)
def execute(
    lab: LabName,
    node: Annotated[str, typer.Argument(help='A router, a host, or "wires" to watch links.')],
    command: Annotated[list[str] | None, typer.Argument(help="By default, a shell.")] = None,
) -> None:
    """Run a command in a node. There, hlsp and vtysh talk to the node's own daemons."""
    from hlsp.lab import registry

    words = command or []
    if words[:1] == ["--"]:
        del words[0]
    line = registry.command(_name(lab), node, *(words or [os.environ.get("SHELL", "sh")]))
    # sudo leaves a virtual environment out of the path, and with it this hlsp.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    os.execvp(line[0], line)


@app.command("list")
def list_labs(as_json: Json = False) -> None:
    """List the labs that are up, and the built-in topologies."""
    from hlsp.lab import registry, topology

    running = {name: registry.nodes(name) for name in registry.names()}
    if as_json:
        labs = [{"name": name, "nodes": nodes} for name, nodes in running.items()]
        print_json({"labs": labs, "built_in": list(topology.built_in())})
    else:
        print_table(["lab", "nodes"], running.items(), empty="No lab is up.")
        print("Built in:", ", ".join(topology.built_in()))


def _name(source: str) -> str:
    return Path(source).stem
