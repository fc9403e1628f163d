from ipaddress import ip_address

import pytest

from hlsp.daemon.lfib_view import Difference, differences, view
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Entry, Neighbor, Nhlfe, Owner, Tables, Tunnel
from hlsp.mpls.lfib import Lfib
from hlsp.net import Prefix

PEER = Neighbor("e0", ip_address("198.51.100.2"))
PREFIX = Prefix.parse("203.0.113.0/24")


@pytest.fixture
def lfib():
    lfib = Lfib(LabelAllocator(range(16, 1000)))
    lfib.set_tunnel(Tunnel("U12"), Nhlfe((500,), PEER))
    lfib.set_label(100, Entry((Nhlfe((200,), Tunnel("U12")),), Owner.RSVP))
    lfib.bind(PREFIX, Entry((Nhlfe((201,), Tunnel("down")),), Owner.RSVP))
    return lfib


def held(*labels):
    return Entry((Nhlfe(labels, PEER),), Owner.STALE)


def test_an_entry_shows_its_own_labels_and_the_whole_stack(lfib):
    (hop,) = view(lfib, 100, lfib.ilm[100], None).next_hops
    assert (hop.out_labels, hop.lsp, hop.stack, hop.interface) == ((200,), "U12", (500, 200), "e0")
    (hop,) = view(lfib, PREFIX, lfib.ftn[PREFIX], None).next_hops
    assert (hop.lsp, hop.stack, hop.via) == ("down", None, None)


def test_tables_match_when_they_do_the_same_to_every_packet(lfib):
    assert differences(lfib, Tables(labels={100: held(500, 200)})) == []


def test_wrong_missing_and_extra_entries_are_each_found(lfib):
    lfib.set_label(101, Entry((), Owner.STATIC))
    tables = Tables(labels={100: held(501, 200)}, prefixes={PREFIX: held(201)})
    assert differences(lfib, tables) == [
        Difference("label 100", f"[500, 200] to {PEER}", f"[501, 200] to {PEER}"),
        Difference("label 101", "pop", None),
        Difference(f"prefix {PREFIX}", None, f"[201] to {PEER}"),
    ]
