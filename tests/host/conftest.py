import asyncio
import os
import uuid

import pytest

from hlsp.host.machine import Host
from hlsp.lab import namespace
from hlsp.lab.namespace import Namespace
from hlsp.lab.process import wait_for


class Machine:
    """A namespace whose e0 and e1 lead to another, and a Host whose loop runs when it is asked."""

    def __init__(self, near, far, loop):
        self.near, self.far, self._loop = near, far, loop
        for space in (near, far):
            space.sysctl({"ipv6/conf/default/accept_dad": 0})
        for n in (0, 1):
            self.ip(
                f"link add e{n} index {10 + n} type veth peer e{n} index {20 + n} netns {far.name}"
            )
            for space, end in ((near, 1), (far, 2)):
                space.ip(
                    [
                        f"link set dev e{n} address 02:00:00:00:0{n}:0{end} up",
                        f"address add 198.18.{n}.{end}/24 dev e{n}",
                        f"address add 2001:db8:{n}::{end}/64 dev e{n}",
                    ]
                )
        self.ip("link set dev lo up", "address add 192.0.2.1/32 dev lo")
        self.host = self.call(Host)
        self.until(lambda: all(self.host.interfaces[name].up for name in ("e0", "e1")))

    def ip(self, *lines):
        self.near.ip(lines)

    def call(self, function, *args):
        async def on_the_loop():
            return function(*args)

        with self.near.entered():
            return self._loop.run_until_complete(on_the_loop())

    def until(self, condition):
        def turn():
            with self.near.entered():
                self._loop.run_until_complete(asyncio.sleep(0.005))
            return condition()

        return wait_for(turn, timeout=30)


@pytest.fixture
def machine(caplog):
    spaces = [Namespace(f"hlsp-host-{os.getpid()}-{uuid.uuid4().hex[:6]}") for _ in range(2)]
    loop = asyncio.new_event_loop()
    try:
        for space in spaces:
            namespace.run("ip", "netns", "add", space.name)
        machine = Machine(*spaces, loop)
        yield machine
        machine.call(machine.host.close)
    finally:
        loop.close()
        namespace.remove(spaces)
    assert not [record for record in caplog.get_records("call") if record.exc_info]
