"""Kernel back ends that run in the test's own process, each in a router of one small lab."""

import asyncio
import json

import pytest

from hlsp.daemon.lfib_view import differences
from hlsp.forwarding.kernel.backend import KernelBackend
from hlsp.host.machine import Host
from hlsp.lab.process import wait_for
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Neighbor
from hlsp.mpls.lfib import Lfib

TOPOLOGY = """
version = 1
routers = ["A", "B"]
hosts = ["H"]
ipv6 = true
config.dataplane = "kernel"
link = [{ between = ["A", "B"] }, { between = ["A", "B"] }, { between = ["H", "A"] }]
"""


class Router:
    """Its event loop runs only when it is asked to."""

    def __init__(self, lab, name):
        self.config = lab.configs.all()[name]
        self.namespace = lab.namespace(name)
        self._lab, self._name = lab, name
        self._loop = asyncio.new_event_loop()
        self.start()

    def start(self):
        self.host = self.call(Host)
        self.backend = KernelBackend(self.config, self.host)
        self.lfib = Lfib(LabelAllocator(self.config.labels.dynamic))
        self.lfib.adopt(self.run(self.backend.start()))
        self.commit()

    def stop(self, *, keep_forwarding=False):
        self.run(self.backend.stop(keep_forwarding=keep_forwarding))
        self.call(self.host.close)

    def close(self):
        self.stop()
        self._loop.close()

    def run(self, work):
        with self.namespace.entered():
            return self._loop.run_until_complete(work)

    def call(self, function, *arguments):
        async def on_the_loop():
            return function(*arguments)

        return self.run(on_the_loop())

    def until(self, condition):
        wait_for(lambda: self.run(asyncio.sleep(0.1)) or condition(), timeout=15)

    def commit(self):
        self.call(self.backend.apply, self.lfib.take_changes())

    def read(self):
        return self.call(self.backend.read)

    def differences(self):
        return differences(self.lfib, self.read())

    def neighbor(self, link="A-B", version=4):
        near = self._lab.plan.end(self._name, link)
        return Neighbor(near.interface, self._lab.plan.next_hop(self._name, link).address(version))

    def ip(self, *lines):
        self.namespace.ip(lines)

    def shown(self, words):
        """What iproute2 says, which owes nothing to hlsp's decoder."""
        return json.loads(self._lab.exec(self._name, "ip", "-json", *words.split()).stdout or "[]")


@pytest.fixture(scope="module")
def lab(module_labs):
    return module_labs(TOPOLOGY, start=False)


def _router(lab, name, caplog):
    router = Router(lab, name)
    yield router
    router.close()
    assert not [record for record in caplog.get_records("call") if record.exc_info]


@pytest.fixture
def a(lab, caplog):
    yield from _router(lab, "A", caplog)


@pytest.fixture
def b(lab, caplog):
    yield from _router(lab, "B", caplog)
