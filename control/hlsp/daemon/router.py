"""The daemon's life: start, adopt, serve, reload, stop."""

import asyncio
import gc
import logging
import os
import resource
import signal
import socket
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from hlsp.config.daemon import Dataplane
from hlsp.config.loader import ConfigError
from hlsp.config.router import RouterConfig, load_router
from hlsp.daemon import logs
from hlsp.daemon.capture import CaptureService
from hlsp.daemon.configuration import Configuration, Table
from hlsp.daemon.context import Context
from hlsp.daemon.control import ControlSocket
from hlsp.daemon.ldp import LdpService
from hlsp.daemon.locks import lock_network
from hlsp.daemon.metrics import MetricsService
from hlsp.daemon.oam import OamService
from hlsp.daemon.recovery import RecoveryService
from hlsp.daemon.rsvp import RsvpService
from hlsp.daemon.service import Command, Service
from hlsp.daemon.state import StateDirectory
from hlsp.daemon.static import StaticService
from hlsp.daemon.status import StatusService
from hlsp.daemon.te import TeService
from hlsp.errors import HlspError
from hlsp.forwarding.backend import Backend
from hlsp.host.machine import Host
from hlsp.host.privileges import missing_capabilities
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.lfib import Lfib

log = logging.getLogger(__name__)

SERVICES: tuple[type[Service], ...] = (  # in the order in which they start
    StaticService,
    TeService,
    RsvpService,
    LdpService,
    OamService,
    CaptureService,
    RecoveryService,
    StatusService,
    MetricsService,
)
STOP_TIMEOUT = 10.0  # for each service


def run(path: Path) -> None:
    config = load_router(path)
    if missing := missing_capabilities():
        raise HlspError(f"the daemon needs root, or {' and '.join(missing)}; use sudo")
    logs.start_logging()
    logs.set_level(config.log_level)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)  # each LDP session takes a descriptor
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    asyncio.run(Daemon(Configuration(path.absolute(), config)).run())


class Daemon:
    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        self._asked_to_keep: bool | None = None  # until somebody asks for a stop
        self._changing = asyncio.Lock()  # held while starting, reloading and stopping
        self._stopping = asyncio.Event()
        self._stopped = asyncio.Event()
        self._signalled: set[asyncio.Task[None]] = set()

    @property
    def _keep_forwarding(self) -> bool:
        """A start that fails must not take down what it found forwarding."""
        return self._context.restarted if self._asked_to_keep is None else self._asked_to_keep

    async def run(self) -> None:
        self._handle_signals()
        async with AsyncExitStack() as undo:
            async with self._changing:
                await self._start(undo)
            await self._stopping.wait()
            await self._changing.acquire()
            _tell_systemd("STOPPING=1")
        outcome = "forwarding carries on" if self._keep_forwarding else "nothing is left installed"
        log.info("stopped: %s", outcome)
        self._stopped.set()
        await self._control.finish()

    async def reload(self) -> None:
        async with self._changing:
            path = self._configuration.path
            try:
                file = await asyncio.to_thread(load_router, path)  # hellos go on meanwhile
                self._change_to(self._configuration.with_file(file))
            except HlspError as error:
                log.error("reload refused, and nothing changed: %s", str(error).replace("\n", "; "))
                raise
        log.info("reloaded %s", path)

    async def add_lsp(self, lsp: Table) -> None:
        async with self._changing:
            self._change_to(self._configuration.with_lsp(lsp))

    async def remove_lsp(self, name: str) -> None:
        async with self._changing:
            self._change_to(self._configuration.without_lsp(name))

    async def stop(self, keep_forwarding: bool = False) -> None:
        """It returns once another daemon may start."""
        if self._asked_to_keep is None:
            self._asked_to_keep = keep_forwarding
        self._stopping.set()
        await self._stopped.wait()

    async def _start(self, undo: AsyncExitStack) -> None:
        file = self._configuration.file
        state = StateDirectory(file.state_dir)
        undo.callback(state.close)
        undo.callback(os.close, lock_network())
        self._control = ControlSocket(file.socket)
        undo.callback(self._control.stop_listening)
        self._control.admit(file.control.group)
        self._added = state.file("added-lsps", dict[str, Table], version=1)
        self._configuration = self._configuration.restored(self._added.load() or {})
        config = self._configuration.merged()

        host = Host()
        undo.callback(host.close)
        if not host.interfaces.is_local(config.router_id):
            log.warning("router_id %s is not yet an address of this machine", config.router_id)
        backend = backend_for(config.dataplane)(config, host)
        lfib = Lfib(
            LabelAllocator(config.labels.dynamic),
            config.forwarding.prefixes,
            config.forwarding.links,
        )
        self._context = context = Context(config, lfib, host, backend, state)
        context.counters["control"] = self._control.refusals
        context.services += [service(context) for service in SERVICES]

        left = await backend.start()
        undo.push_async_callback(lambda: backend.stop(keep_forwarding=self._keep_forwarding))
        undo.push_async_callback(context.cancel_tasks)
        context.restarted = bool(left.labels or left.prefixes or left.ports)
        lfib.adopt(left)
        for service in context.services:
            await service.start()
            undo.push_async_callback(self._stop_service, service)
        context.commit()

        await self._control.serve(self._commands())
        gc.freeze()  # the collector's passes over large tables would otherwise delay hellos
        gc.set_threshold(50_000, 20, 100)
        _tell_systemd("READY=1")
        log.info("router %s is running, with the %s data plane", config.router_id, config.dataplane)

    async def _stop_service(self, service: Service) -> None:
        try:
            async with asyncio.timeout(STOP_TIMEOUT):
                await service.stop(keep_forwarding=self._keep_forwarding)
        except Exception:
            log.exception("internal error while stopping %s", service.name)

    def _commands(self) -> Mapping[str, Command]:
        commands: dict[str, Command] = {
            "reload": self.reload,
            "stop": self.stop,
            "add lsp": self.add_lsp,
            "remove lsp": self.remove_lsp,
        }
        for service in self._context.services:
            commands |= service.commands()
        return commands

    def _change_to(self, configuration: Configuration) -> None:
        config = configuration.merged()
        try:
            for service in self._context.services:
                service.check(config)
            self._apply(config)
        except ConfigError:
            raise
        except HlspError as error:
            raise ConfigError(f"{configuration.path}: {error}") from None
        before, self._configuration = self._configuration, configuration
        if configuration.added != before.added:
            self._added.save_soon(lambda: self._configuration.added)
            self._added.flush()

    def _apply(self, config: RouterConfig) -> None:
        """If a part fails after all, each part that was reached is taken back."""
        context, old = self._context, self._context.config
        parts: list[Callable[[RouterConfig], None]] = [
            lambda config: self._control.admit(config.control.group),
            context.backend.configure,
            *(service.configure for service in context.services),
        ]
        reached = []
        context.config = config
        try:
            for configure in parts:
                reached.append(configure)
                configure(config)
        except Exception:
            context.config = old
            for configure in reached:
                configure(old)
            raise
        finally:
            context.commit()
        logs.set_level(config.log_level)

    def _handle_signals(self) -> None:
        actions: dict[int, Callable[[], Any]] = {
            signal.SIGHUP: self.reload,
            signal.SIGINT: self.stop,
            signal.SIGTERM: self.stop,
            signal.SIGUSR2: partial(self.stop, keep_forwarding=True),
        }
        for number, action in actions.items():
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, action)

    def _on_signal(self, action: Callable[[], Any]) -> None:
        async def act() -> None:
            with suppress(HlspError):  # it has been logged
                await action()

        task = asyncio.create_task(act())
        self._signalled.add(task)
        task.add_done_callback(self._signalled.discard)


def backend_for(dataplane: Dataplane) -> Callable[[RouterConfig, Host], Backend]:
    """Only the one that is used is imported, which saves time and memory."""
    if dataplane is Dataplane.KERNEL:
        from hlsp.forwarding.kernel.backend import KernelBackend

        return KernelBackend
    from hlsp.forwarding.xdp.backend import XdpBackend

    return XdpBackend


def _tell_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify:
            notify.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
