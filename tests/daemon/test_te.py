"""The TE service on its own, with a stand-in where an ospfd has to misbehave."""

import asyncio
import struct
from collections import Counter
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest

from hlsp.config.loader import ConfigError
from hlsp.config.router import RouterConfig
from hlsp.config.te import Ospf
from hlsp.daemon.ospf import OspfInstance
from hlsp.daemon.te import TeService
from hlsp.errors import HlspError
from hlsp.te.database import Ted, TeLink
from hlsp.te.lsa import Lsa, LsaId, encode_link

A, B = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")
FILE = """version = 1
link = [{{ router = "192.0.2.2", remote_router = "192.0.2.3", local = 5, remote = 6, metric = {} }}]
"""


def test_a_reload_reads_the_file_again_and_a_wrong_one_changes_nothing(tmp_path):
    file = tmp_path / "ted.toml"
    file.write_text(FILE.format(3))
    config = RouterConfig(router_id=A, igp=[{"id": 4, "database": str(file)}])
    service = TeService(SimpleNamespace(config=config))
    asyncio.run(service.start())
    show = service.commands()["show ted"]

    file.write_text(FILE.format(-1))
    with pytest.raises(ConfigError, match=r"ted\.toml: .*metric"):
        service.check(config)
    assert [link["metric"] for link in show(4)[0]["links"]] == [3, 3]

    file.write_text(FILE.format(8))
    service.check(config)
    service.configure(config)
    assert [link["metric"] for link in show(4)[0]["links"]] == [8, 8]
    with pytest.raises(HlspError, match="no IGP instance 5; this router has 4"):
        show(5)


@pytest.mark.parametrize(
    ("igps", "cause"),
    [
        ([{"id": 1}, {"id": 1}], "igp 1: is listed 2 times"),
        ([{"ospf": {}}, {"id": 1, "ospf": {"area": "0.0.0.1"}}], "its own `opaque_type`"),
        ([{"ospf": {}, "database": "ted.toml"}], "not both"),
    ],
)
def test_instances_that_clash_are_refused(igps, cause):
    with pytest.raises(ValueError, match=cause):
        RouterConfig(router_id=A, igp=igps)


def message(type_, body, version=1):
    return struct.pack("!BBHI", version, type_, len(body), 0) + body


def against_ospfd(done, reply=message(10, bytes(4)), events=b""):  # noqa: B008
    """Run an instance against a server that gives every request `reply`, until `done`."""

    async def serve(requests, replies):
        host, port = replies.get_extra_info("peername")
        _, back = await asyncio.open_connection(host, port + 1)
        back.write(events)
        while await requests.read(4096):
            replies.write(reply)
        back.close()
        replies.close()

    async def run():
        async with await asyncio.start_server(serve, "127.0.0.1") as server, asyncio.timeout(30):
            config = Ospf(port=server.sockets[0].getsockname()[1])
            instance = OspfInstance(ted, config, counters)
            task = asyncio.create_task(instance.run())
            while not done(instance.problem or "", ted):
                assert not task.done()
                await asyncio.sleep(0.01)
            task.cancel()

    ted, counters = Ted(A), Counter()
    asyncio.run(run())
    return ted, counters


@pytest.mark.parametrize(
    ("reply", "cause"),
    [(message(10, b"\xfb\0\0\0"), "another client has"), (b"SSH-2.0-x\r\n", "not version 1")],
)
def test_a_server_that_will_not_do_is_reported(reply, cause):
    _, counters = against_ospfd(lambda problem, _: cause in problem, reply)
    assert not counters["ospf_connections"]


def test_malformed_lsas_are_counted_and_the_next_is_learnt():
    link = TeLink(B, A, 21, depth=1)
    good = Lsa(LsaId(B, 200, 1), encode_link(link))
    lsas = b"short", Lsa(good.id, good.body[:-4]).encode(), good.encode()
    events = message(18, b"\0\1\0\0" + B.packed)
    events += b"".join(message(12, bytes(12) + lsa) for lsa in lsas)
    ted, counters = against_ospfd(lambda _, ted: ted.links, events=events)
    assert (list(ted.links.values()), counters["lsas_malformed"]) == ([link], 2)
