"""The labs that are up on this machine, found by name from any process."""

import os
import re
import shutil
from pathlib import Path

from hlsp.lab import frr, namespace, wiring
from hlsp.lab.namespace import LabError
from hlsp.lab.topology import TopologyError

ROOT = Path("/run/hlsp/labs")


def names() -> list[str]:
    return sorted(path.name for path in ROOT.glob("*"))


def nodes(lab: str) -> list[str]:
    return [space.name.rpartition(".")[2] for space in wiring.namespaces_of(lab)]


def directory(lab: str) -> Path:
    if not re.fullmatch(r"[\w-]{1,48}", lab, re.ASCII):  # the control socket's path must fit
        raise LabError(f"{lab!r} cannot name a lab: use up to 48 letters, digits, - and _")
    return ROOT / lab


def claim(lab: str) -> None:
    require_root()
    try:
        directory(lab).mkdir(parents=True)
    except FileExistsError:
        raise LabError(f"the lab {lab} is already up; `hlsp lab down {lab}` removes it") from None


def command(lab: str, node: str, *words: str) -> list[str]:
    """The command line that runs `words` in a node, where `hlsp` and `vtysh` find its daemons."""
    _require_up(lab)
    space = wiring.namespace_of(lab, node)
    if not space.path.exists():
        raise TopologyError.unknown(f"node of {lab}", node, dict.fromkeys(nodes(lab)))
    home = directory(lab) / node
    return frr.command(space, home, "env", f"HLSP_SOCKET={home}/hlsp.sock", *words)


def remove(lab: str) -> None:
    _require_up(lab)
    namespace.remove(wiring.namespaces_of(lab))
    shutil.rmtree(directory(lab))


def _require_up(lab: str) -> None:
    require_root()
    if not directory(lab).exists():
        raise LabError(f"no lab named {lab} is up; `hlsp lab list` shows those that are")


def require_root() -> None:
    if os.geteuid():
        raise LabError("a lab is made of network namespaces, which need root; use sudo")
