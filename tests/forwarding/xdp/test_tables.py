"""Writing the tables, reading them back, and running out of room."""

import random

import pytest
from msgspec.structs import replace

from hlsp.forwarding.xdp.forwarder import Forwarder, LayoutError
from hlsp.forwarding.xdp.index import HashTable
from hlsp.forwarding.xdp.layout import VERSION
from hlsp.forwarding.xdp.pool import TableFullError
from hlsp.mpls.entries import Entry, Nhlfe, Owner, Resolved, Tunnel
from hlsp.net import Prefix
from tests.forwarding.xdp.rig import EAST, PORT, REDIRECT, SILENT, WEST, Rig, frame, ip, pop, send

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]


def test_what_is_written_reads_back(rig):
    paths = Nhlfe((1, 2), EAST, weight=3), Nhlfe((), WEST, mtu=1400, dscp=frozenset({0, 63}))
    labels = {
        16: send(200, 300, mtu=1480),
        17: pop(bottom_only=True),
        18: pop(port=PORT.interface),
        19: Entry(paths, Owner.STATIC, bottom_only=True),
        1_048_575: send(to=SILENT),
    }
    texts = "0.0.0.0/0", "203.0.113.0/24", "255.255.255.255/32", "::/0", "2001:db8::1/128"
    prefixes = {Prefix.parse(text): send(0, 1_048_575) for text in texts}
    rig.reset(labels | prefixes | {"203.0.113.1/32": "own", "2001:db8::/64": "route"})
    rig.set("203.0.113.0/24", "own")
    tables = rig.tables()
    assert tables.labels | tables.prefixes == {
        key: replace(entry, owner=Owner.STALE) for key, entry in (labels | prefixes).items()
    }


def test_entries_follow_the_lsp_beneath_them_without_being_written(rig):
    lower, next_hops = Tunnel("lower"), rig.fib.next_hops
    rig.reset({n: send(n + 1000, to=lower) for n in range(100, 200)})
    words = bytes(rig.forwarder.maps["entries"].memory())
    assert rig.run(frame([(150, 9)], ip())) == "link_down"
    for label, neighbor in ((7001, EAST), (7002, WEST)):
        next_hops.set_link(lower, Resolved(neighbor, (label,)))
        expected = frame([(label, 8), (1150, 8)], ip(), neighbor)
        assert rig.run(frame([(150, 9)], ip())) == (REDIRECT, expected)
    next_hops.set_link(lower, Resolved(EAST, tuple(range(16, 32))))
    assert rig.run(frame([(150, 9)], ip())) == "stack_too_deep"
    next_hops.set_link(lower, None)
    assert rig.run(frame([(150, 9)], ip())) == "link_down"
    assert bytes(rig.forwarder.maps["entries"].memory()) == words


@pytest.mark.parametrize(
    ("entry", "setting"),
    [(lambda n: (20_000 + n, send(200)), "prefixes"), (lambda n: (16 + n, send(n, 200)), "links")],
)
def test_a_full_table_names_its_setting_and_has_room_again_later(rig, entry, setting):
    def fill():
        for count in range(19_000):
            try:
                rig.set(*entry(count))
            except TableFullError as error:
                return count, str(error)
        raise AssertionError("the table never filled")

    count, message = fill()
    assert f"raise `{setting}`" in message
    assert len(rig.tables().labels) == count
    assert rig.run(frame([(entry(count)[0], 9)], ip())) == "unknown_label"
    rig.reset()
    assert fill()[0] == count


def test_the_widest_range_of_labels_and_the_smallest_tables_work():
    rig = Rig(last_label=1_048_575, prefixes=1, links=1)
    rig.set(1_048_575, send(200))
    assert rig.run(frame([(1_048_575, 9)], ip())) == (REDIRECT, frame([(200, 8)], ip(), EAST))
    assert list(rig.tables().labels) == [1_048_575]


def test_churn_leaves_nothing_behind_in_the_index():
    words = memoryview(bytearray(8 * 256)).cast("Q")
    table, chance, held = HashTable(words), random.Random(0), set()
    for _ in range(20_000):
        if len(held) < 64:
            held.add(key := chance.randrange(1, 1 << 33))
            table.put(key, 5)
        else:
            held.remove(key := chance.choice(sorted(held)))
            assert table.remove(key)
    assert all(map(table.remove, held))
    assert not any(words)


def test_tables_of_another_layout_are_not_read(rig):
    assert Forwarder.found(rig.forwarder.program).settings.labels == 20_000
    rig.forwarder.settings.version += 1
    try:
        with pytest.raises(LayoutError, match=f"layout {VERSION + 1}, not {VERSION}"):
            Forwarder.found(rig.forwarder.program)
    finally:
        rig.forwarder.settings.version -= 1
