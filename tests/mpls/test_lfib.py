import pytest

from hlsp.config.values import parse_address
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner, Port, Resolved, Tables, Tunnel
from hlsp.mpls.lfib import Lfib, LfibError
from hlsp.net import Prefix

NEIGHBOR = Neighbor("e0", parse_address("198.51.100.2"))
OTHER = Neighbor("e1", parse_address("198.51.100.6"))
BASE, MIDDLE = Tunnel("base"), Tunnel("middle")
PREFIX = Prefix.parse("203.0.113.0/24")


def entry(link, owner=Owner.RSVP, label=30):
    return Entry((Nhlfe((label,), link),), owner)


@pytest.fixture
def lfib():
    lfib = Lfib(LabelAllocator(range(100, 110)), max_prefixes=2, max_links=2)
    lfib.set_tunnel(BASE, Nhlfe((10,), NEIGHBOR, mtu=1496))
    lfib.set_tunnel(MIDDLE, Nhlfe((20,), BASE))
    return lfib


def test_resolving_collects_the_stack_top_first_and_takes_each_label_from_the_mtu(lfib):
    assert lfib.resolve_nhlfe(Nhlfe((30,), MIDDLE)) == Resolved(NEIGHBOR, (10, 20, 30), 1488)


def test_a_lower_label_is_one_change_however_many_entries_are_above(lfib):
    for label in range(1000):
        lfib.set_label(label, entry(MIDDLE))
    lfib.take_changes()
    lfib.set_tunnel(BASE, Nhlfe((11,), OTHER))
    changes = lfib.take_changes()
    assert (changes.links, changes.labels) == ({MIDDLE: Resolved(OTHER, (11, 20))}, {})


def test_entries_outlive_the_tunnel_beneath_them(lfib):
    lfib.set_label(100, entry(MIDDLE))
    lfib.set_tunnel(BASE, None)
    assert lfib.take_changes().links == {MIDDLE: None}
    lfib.set_tunnel(BASE, Nhlfe((), NEIGHBOR))
    assert lfib.take_changes().links == {MIDDLE: Resolved(NEIGHBOR, (20,))}


def test_a_circle_is_refused_by_name(lfib):
    with pytest.raises(LfibError, match="circular nesting: base in middle in base"):
        lfib.set_tunnel(BASE, Nhlfe((10,), MIDDLE))
    assert lfib.resolve(BASE).neighbor == NEIGHBOR


def test_a_stack_of_more_than_sixteen_does_not_resolve(lfib):
    assert lfib.resolve_nhlfe(Nhlfe((30,) * 14, MIDDLE))
    assert lfib.resolve_nhlfe(Nhlfe((30,) * 15, MIDDLE)) is None


def test_the_best_owner_has_a_prefix_and_the_next_inherits_it(lfib):
    for owner in (Owner.LDP, Owner.STATIC, Owner.RSVP):
        lfib.bind(PREFIX, entry(NEIGHBOR, owner))
    for owner in (Owner.STATIC, Owner.RSVP, Owner.LDP):
        assert lfib.ftn[PREFIX].owner is owner
        lfib.unbind(PREFIX, owner)
    assert not lfib.ftn


def test_a_full_table_refuses_and_stays_as_it_was(lfib):
    lfib.set_label(100, entry(BASE))
    lfib.set_label(101, entry(MIDDLE))
    with pytest.raises(LfibError, match="link table is full"):
        lfib.set_label(102, entry(OTHER))
    for text in ("192.0.2.1/32", "192.0.2.2/32"):
        lfib.bind(Prefix.parse(text), entry(BASE))
    with pytest.raises(LfibError, match="prefix table is full"):
        lfib.bind(PREFIX, entry(BASE))
    assert (set(lfib.ilm), len(lfib.ftn)) == ({100, 101}, 2)


def test_a_sweep_removes_only_what_was_not_claimed(lfib):
    stale, port = entry(NEIGHBOR, Owner.STALE), Port(None, (), 1500)
    lfib.adopt(Tables({"kept": port, "gone": port}, {100: stale, 101: stale}, {PREFIX: stale}))
    lfib.set_label(lfib.labels.allocate(Owner.RSVP, 0, preferred=101), entry(NEIGHBOR))
    lfib.set_port("kept", port)
    lfib.sweep(0)
    assert (list(lfib.ilm), list(lfib.ftn), list(lfib.ports)) == ([101], [], ["kept"])
    assert lfib.labels.owners == {101: Owner.RSVP}
