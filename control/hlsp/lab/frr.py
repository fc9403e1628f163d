"""Debian's FRR on one router of a lab.

Each router sees a folder of its own at /run/frr, so the daemons and a plain `vtysh` find one
another there and never meet an FRR that serves the host.
"""

import re
import shutil
from pathlib import Path

from hlsp.lab.namespace import LabError, Namespace, run
from hlsp.lab.process import Process, wait_for

_PROGRAMS = Path("/usr/lib/frr")
_PRIVATE = {"run": Path("/run/frr"), "tmp": Path("/var/tmp/frr"), "lib": Path("/var/lib/frr")}
_NEEDED_BY = {
    "staticd": r"ip(v6)? route ",
    "ospfd": r"router ospf\b",
    "ospf6d": r"router ospf6",
    "isisd": r"router isis",
    "bgpd": r"router bgp",
    "ldpd": r"mpls ldp",
}
# zebra does not recover from a netlink overflow, so it gets the buffer that Debian gives it.
_OPTIONS = {"ospfd": ["--apiserver"], "zebra": ["--nl-bufsize", "90000000"]}


def command(namespace: Namespace, directory: Path, *words: str) -> list[str]:
    """A command in the router whose files are in `directory`, with any FRR of its own in view."""
    if not (directory / "frr").exists():
        return namespace.command(*words)
    mounts = [f'mount -n --bind "$0/{name}" {path}' for name, path in _PRIVATE.items()]
    script = " && ".join([*mounts, 'exec "$@"'])
    return namespace.command("sh", "-c", script, str(directory / "frr"), *words)


class Frr:
    def __init__(self, namespace: Namespace, directory: Path, config: str) -> None:
        if not (_PROGRAMS / "zebra").exists():
            raise LabError("this lab needs FRR; run scripts/setup")
        self._namespace = namespace
        self._directory = directory
        self._config = directory / "frr.conf"
        self._config.write_text(config + "\n")
        for name, mount_point in _PRIVATE.items():
            for path in (directory / "frr" / name, mount_point):
                if not path.exists():
                    path.mkdir(parents=True, exist_ok=True)
                    shutil.chown(path, "frr", "frr")
        names = ["mgmtd"] if (_PROGRAMS / "mgmtd").exists() else []  # from FRR 9 on
        names.append("zebra")
        names += [n for n, line in _NEEDED_BY.items() if re.search(rf"^\s*{line}", config, re.M)]
        self.daemons = {name: self._process(name) for name in names}

    def start(self, *names: str) -> None:
        """Start these daemons, or all, and give them the configuration."""
        for name in names or self.daemons:
            self._launch(name)  # in turn: a daemon that misses zebra waits long to try again
        self._vtysh("-f", str(self._config))

    def vtysh(self, *lines: str) -> str:
        return self._vtysh(*(word for line in lines for word in ("-c", line)))

    def _vtysh(self, *words: str) -> str:
        return run(*command(self._namespace, self._directory, "vtysh", *words)).stdout

    def _launch(self, name: str) -> None:
        vty = self._directory / "frr" / "run" / f"{name}.vty"
        vty.unlink(missing_ok=True)
        self.daemons[name].launch()
        wait_for(lambda: vty.exists() or not self.daemons[name].running, f"{name} to start")
        self.daemons[name].check()

    def _process(self, name: str) -> Process:
        words = [str(_PROGRAMS / name), "--log", "stdout", "--vty_port", "0"]
        if name != "mgmtd":
            words += ["--config_file", "/dev/null", *_OPTIONS.get(name, [])]
        full = command(self._namespace, self._directory, *words)
        return Process(full, self._directory / f"{name}.log")
