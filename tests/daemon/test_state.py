import asyncio
import stat
from ipaddress import IPv4Address

import pytest
from msgspec import Struct

from hlsp.daemon.state import StateDirectory
from hlsp.errors import HlspError


class Memory(Struct):
    labels: dict[int, IPv4Address]


MEMORY = Memory({10000: IPv4Address("192.0.2.1")})
STORED = b'{"version":1,"state":{"labels":{"10000":"192.0.2.1"}}}'


@pytest.fixture
def directory(tmp_path):
    return StateDirectory(tmp_path / "state")


def test_state_is_stored_with_its_version_for_root_alone(directory):
    saved = directory.file("rsvp", Memory, 1)
    assert saved.load() is None
    saved.save(MEMORY)
    assert saved.path.read_bytes() == STORED
    assert stat.S_IMODE(saved.path.stat().st_mode) == 0o600
    assert saved.load() == MEMORY


def test_an_older_version_is_upgraded(directory):
    saved = directory.file("rsvp", Memory, 2, {1: lambda labels: {"labels": labels}})
    saved.path.write_text('{"version": 1, "state": {"10000": "192.0.2.1"}}')
    assert saved.load() == MEMORY


@pytest.mark.parametrize(
    "content",
    [
        b"",
        STORED[:30],
        b"\xff\0",
        b"[]",
        STORED.replace(b"192", b"292"),
        STORED.replace(b":1,", b":9,"),
    ],
)
def test_damaged_state_is_set_aside_with_a_warning(directory, content, caplog):
    saved = directory.file("rsvp", Memory, 1)
    saved.path.write_bytes(content)
    assert saved.load() is None
    assert "rsvp.json is damaged" in caplog.text
    assert (directory.path / "rsvp.damaged").read_bytes() == content


def test_a_write_that_fails_leaves_the_old_state_whole(directory, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    saved = directory.file("rsvp", Memory, 1)
    saved.save(MEMORY)
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        saved.save(Memory({}))
    assert saved.load() == MEMORY


def test_a_burst_of_changes_is_saved_once_and_before_the_daemon_ends(directory):
    saved = directory.file("rsvp", Memory, 1)
    taken = []

    async def burst():
        for _ in range(100):
            saved.save_soon(lambda: taken.append(1) or MEMORY)
        directory.close()

    asyncio.run(burst())
    assert (saved.load(), len(taken)) == (MEMORY, 1)


def test_a_directory_belongs_to_one_daemon_at_a_time(directory, monkeypatch):
    monkeypatch.setattr("hlsp.daemon.locks.WAIT", 0)
    with pytest.raises(HlspError, match=r"another daemon \(process \d+\) is using it"):
        StateDirectory(directory.path)
    directory.close()
    StateDirectory(directory.path).close()
