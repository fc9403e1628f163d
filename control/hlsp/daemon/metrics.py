"""Serves every service's samples to Prometheus, over HTTP at /metrics."""

import asyncio
import logging
import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from hlsp.config.router import RouterConfig
from hlsp.daemon.context import Context
from hlsp.daemon.service import Sample, Service
from hlsp.errors import HlspError
from hlsp.net import Address
from hlsp.text import printable

if TYPE_CHECKING:
    from prometheus_client import Metric

log = logging.getLogger(__name__)

MAX_CLIENTS = 16
MAX_REQUEST = 8192
PATIENCE = 10.0
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
REST = 4  # times as long as a page took to make, it is served again: scrapes cannot starve hellos


class MetricsService(Service):
    name = "metrics"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._endpoint: tuple[Address, int] | None = None
        self._listener: socket.socket | None = None
        self._clients = 0
        self._page = b""
        self._fresh_until = 0.0

    async def start(self) -> None:
        self.configure(self.context.config)

    def configure(self, config: RouterConfig) -> None:
        address, port = config.metrics.address, config.metrics.port
        endpoint = None if port is None else (address, port)
        if endpoint == self._endpoint:
            return
        self._close()
        if endpoint is None:
            return
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        try:
            self._listener = socket.create_server((str(address), port), family=family)
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise HlspError(f"metrics: cannot listen on {address} port {port}: {cause}") from None
        self._endpoint = endpoint
        self._listener.setblocking(False)
        asyncio.get_running_loop().add_reader(self._listener, self._accept, self._listener)
        log.info("serving on %s port %d", address, port)

    async def stop(self, *, keep_forwarding: bool) -> None:
        self._close()

    def _close(self) -> None:
        if self._listener is not None:
            asyncio.get_running_loop().remove_reader(self._listener)
            self._listener.close()
        self._endpoint = self._listener = None

    def _accept(self, listener: socket.socket) -> None:
        with suppress(BlockingIOError, ConnectionError):
            connection, _ = listener.accept()
            if self._clients >= MAX_CLIENTS:
                connection.close()
            else:
                self._clients += 1
                self.context.spawn(self._attend(connection))

    async def _attend(self, connection: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        connection.setblocking(False)
        try:
            with connection, suppress(OSError):
                async with asyncio.timeout(PATIENCE):
                    request = b""
                    while b"\r\n\r\n" not in request:
                        more = await loop.sock_recv(connection, MAX_REQUEST)
                        request += more
                        if not more or len(request) > MAX_REQUEST:
                            return
                    await loop.sock_sendall(connection, self._respond(request))
        finally:
            self._clients -= 1

    def _respond(self, request: bytes) -> bytes:
        if request.startswith((b"GET /metrics ", b"GET /metrics?")):
            status, body = "200 OK", self._current_page()
        else:
            status, body = "404 Not Found", b"The metrics are at /metrics.\n"
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE}\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + body

    def _current_page(self) -> bytes:
        from prometheus_client import generate_latest  # it takes longer to import than most of hlsp

        began = self.context.now()
        if began >= self._fresh_until:
            samples = (sample for service in self.context.services for sample in service.metrics())
            self._page = generate_latest(_Families(samples))
            self._fresh_until = began + (self.context.now() - began) * (1 + REST)
        return self._page


class _Families:
    """A Prometheus collector of samples that have already been taken."""

    def __init__(self, samples: Iterable[Sample]) -> None:
        self._samples = samples

    def collect(self) -> Iterable["Metric"]:
        from prometheus_client import Metric

        families: dict[str, Metric] = {}
        for sample in self._samples:
            name = f"hlsp_{sample.name}"
            if name not in families:
                kind = "counter" if name.endswith("_total") else "gauge"
                families[name] = Metric(name.removesuffix("_total"), sample.help, kind)
            labels = {key: printable(value) for key, value in sample.labels.items()}
            families[name].add_sample(name, labels, sample.value)
        return families.values()
