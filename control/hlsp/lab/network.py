"""A running lab, and all that tests, benchmarks and the demo do to one."""

from __future__ import annotations

import secrets
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any, Self, TypeVar

import tomli_w

from hlsp.lab import registry, topology, traffic
from hlsp.lab.configs import TED_FILE, Configs
from hlsp.lab.frr import Frr
from hlsp.lab.namespace import LabError, Namespace, run
from hlsp.lab.plan import Plan
from hlsp.lab.process import PATIENCE, Process, wait_for
from hlsp.lab.router import HLSP, Router
from hlsp.lab.tap import Tap
from hlsp.lab.traffic import Endpoint, Stream
from hlsp.lab.wiring import Wiring
from hlsp.net import Address

T = TypeVar("T")


class Lab:
    """`with Lab(source) as lab:` builds it, and removes it however the block ends.

    `source` and `changes` are as for `topology.load`. With `start=False`, the network and FRR come
    up, and each hlsp daemon waits for its `start`. With `fork`, daemons start as copies of this
    process, which is many times quicker, but they share its memory and its name.
    """

    def __init__(
        self,
        source: str | Path | Mapping[str, Any],
        name: str | None = None,
        *,
        start: bool = True,
        fork: bool = PATIENCE > 1,
        **changes: Any,
    ) -> None:
        self.name = name or f"tmp-{secrets.token_hex(4)}"
        self.directory = registry.directory(self.name)
        self.plan = Plan(_paced(topology.load(source, **changes)))
        self.configs = Configs(self.plan, self.directory)
        self.configs.all()  # a wrong file is refused before anything is built
        self._wiring = Wiring(self.name, self.plan)
        self.routers = {
            node.name: Router(
                self.namespace(node.name),
                self.directory / node.name,
                self.configs.tables(node.name),
                fork=fork,
            )
            for node in self.plan.routers
            if node.runs_hlsp
        }
        self.frr: dict[str, Frr] = {}
        self._start = start

    def __enter__(self) -> Self:
        self.up()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):
            error.add_note(self.logs())
        self.down()

    def __getitem__(self, router: str) -> Router:
        return self.routers[router]

    def up(self, progress: Callable[[str], None] = lambda _: None) -> None:
        with ExitStack() as undo:
            with _interruptions_deferred():
                registry.claim(self.name)
                undo.callback(self.down)
            self._build(progress)
            undo.pop_all()

    def start(self) -> None:
        """Start every hlsp daemon, side by side."""
        with _interruptions_deferred():
            for router in self.routers.values():
                router.launch()
        for router in self.routers.values():
            router.wait_ready()

    def down(self) -> None:
        with _interruptions_deferred():
            for process in self._processes():
                process.kill()  # all that it installed goes with its namespace
            registry.remove(self.name)

    def namespace(self, node: str) -> Namespace:
        return self._wiring.namespace(node)

    def address(self, node: str, toward: str | None = None, version: int = 4) -> Address:
        """A node's own address, or its address on the link to a neighbour."""
        holder = self.plan.node(node) if toward is None else self.plan.end(node, toward)
        return holder.address(version)

    def exec(
        self, node: str, *command: object, check: bool = True, stdin: str = ""
    ) -> subprocess.CompletedProcess[str]:
        """Run a command in a node. A first word of "hlsp" is this hlsp, aimed at its daemon."""
        words = [str(word) for word in command]
        if words[0] == "hlsp":
            words[:1] = HLSP
        line = registry.command(self.name, node, *words)
        return run(*line, check=check, stdin=stdin, timeout=120 * PATIENCE)

    def wait(self, condition: Callable[[], T | None], what: str = "", timeout: float = 60) -> T:
        """Poll until `condition` returns something true. A daemon that dies ends the wait."""

        def checked() -> T | None:
            for process in self._processes():
                process.check()
            return condition()

        return wait_for(checked, what, timeout)

    def lsps(self) -> dict[str, dict[str, Any]]:
        """Every LSP by name, as its ingress shows it."""
        running = [router for router in self.routers.values() if router.running]
        return {name: lsp for r in running for name, lsp in r.lsps("ingress").items()}

    def wait_for_lsps(self, *names: str, state: str = "up", timeout: float = 60) -> None:
        """Wait until these LSPs, or all, are in that state at their ingresses."""

        def behind() -> list[str]:
            lsps = self.lsps()
            return [
                f"{name} ({lsps[name].get('reason') or lsps[name]['state']})"
                if name in lsps
                else f"{name} (unknown)"
                for name in names or lsps
                if name not in lsps or lsps[name]["state"] != state
            ]

        try:
            self.wait(lambda: not behind(), f"LSPs to be {state}", timeout)
        except LabError as error:
            raise LabError(f"{error}: {', '.join(behind())}") from None

    def cut(self, link: str, *, silently: bool = False) -> None:
        """Both ends lose carrier; or, silently, they keep it and every frame is lost."""
        self._wiring.cut(self.plan.link(link), silently=silently)

    def repair(self, link: str) -> None:
        self._wiring.repair(self.plan.link(link))

    def tap(self, link: str) -> Tap:
        ports = {end.node: self._wiring.port(end) for end in self.plan.link(link).ends}
        return Tap(self._wiring.wires, ports)

    def ping(self, source: str, target: str, *options: object, version: int = 4) -> bool:
        """Whether one echo is answered. Either end is a node's name or one of its addresses."""
        near, far = self._endpoints(source, target, version)
        command = ("ping", "-nc1", f"-W{PATIENCE:g}", "-I", near.address, *options, far.address)
        return not run(*near.namespace.command(*map(str, command)), check=False).returncode

    def wait_for_ping(self, source: str, target: str, *options: object, version: int = 4) -> None:
        self.wait(
            lambda: self.ping(source, target, *options, version=version),
            f"{target} to answer a ping from {source}",
        )

    def tcp(self, source: str, target: str, size: int = 4 << 20, version: int = 4) -> float:
        """Send `size` bytes and check that they arrive intact. Returns bits a second."""
        return traffic.transfer(*self._endpoints(source, target, version), size, 30 * PATIENCE)

    def stream(
        self, source: str, target: str, rate: int = 1000, version: int = 4, dscp: int = 0
    ) -> Stream:
        return Stream(*self._endpoints(source, target, version), rate, dscp << 2)

    def logs(self, lines: int = 40) -> str:
        """The end of every daemon's log."""
        return "\n".join(
            "\n".join([f"--- {process} ---", *tail])
            for process in self._processes()
            if (tail := process.log.splitlines()[-lines:])
        )

    def _build(self, progress: Callable[[str], None]) -> None:
        progress(f"Building {len(self.plan.nodes)} namespaces and {len(self.plan.links)} links")
        (self.directory / TED_FILE).write_text(tomli_w.dumps(self.configs.ted()))
        with _interruptions_deferred():
            self._wiring.build()
        for node in self.plan.routers:
            home = self.directory / node.name
            home.mkdir()
            if config := self.configs.frr(node.name):
                progress(f"Starting FRR on {node.name}")
                self.frr[node.name] = Frr(self.namespace(node.name), home, config)
                self.frr[node.name].start()
        if self._start and self.routers:
            progress(f"Starting {len(self.routers)} daemons")
            self.start()

    def _processes(self) -> list[Process]:
        others = (daemon for frr in self.frr.values() for daemon in frr.daemons.values())
        return [*self.routers.values(), *others]

    def _endpoints(self, source: str, target: str, version: int) -> tuple[Endpoint, Endpoint]:
        written = [ip_address(end) for end in (source, target) if not end.isidentifier()]
        version = written[0].version if written else version
        return self._endpoint(source, version), self._endpoint(target, version)

    def _endpoint(self, word: str, version: int) -> Endpoint:
        if word.isidentifier():
            return Endpoint(self.namespace(word), self.address(word, version=version))
        address = ip_address(word)
        for node in self.plan.nodes.values():
            if any(own.ip == address for own in node.every_address()):
                return Endpoint(self.namespace(node.name), address)
        raise LabError(f"no node of the lab has the address {address}")


def _paced(written: topology.Topology) -> topology.Topology:
    """On an emulated machine, hellos at their usual pace would leave no time for anything else."""
    if PATIENCE == 1:
        return written
    slower = {
        "rsvp": {"hello_interval": 5 * PATIENCE},
        "ldp": {"hello_hold_time": round(15 * PATIENCE)},
    }
    return written.model_copy(update={"config": topology.merged(slower, written.config)})


@contextmanager
def _interruptions_deferred() -> Iterator[None]:
    """Ctrl-C waits for the block, so that nothing is half made or half removed."""
    main = threading.current_thread() is threading.main_thread()
    arrived: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: arrived.append(number))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if main
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])


def interrupt_on_termination() -> None:
    """Make SIGTERM and a closed terminal unwind as Ctrl-C does, so that labs are removed."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
