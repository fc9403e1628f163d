import math
from ipaddress import IPv4Address

import pytest
from msgspec.structs import replace

from hlsp.te.database import TeLink, at_every_priority, physical_risks
from hlsp.te.flooding import ECHO_TIME, Announcer, Lsdb
from hlsp.te.lsa import MAX_AGE, Lsa, LsaError, LsaId, encode_link, encode_router

A, B, C = (IPv4Address(f"192.0.2.{n}") for n in (1, 2, 3))
AT_A, AT_B, AT_C = (IPv4Address(f"198.51.100.{n}") for n in (1, 2, 3))
TUNNEL = TeLink(A, B, 12, 21, depth=1)


def lsa(link, opaque_type=1, instance=1):
    return Lsa(LsaId(link.router, opaque_type, instance), encode_link(link))


def on_lan(router, address):
    standard = lsa(TeLink(router, AT_A, address))
    point_to_point, multi_access = bytes.fromhex("0001000101"), bytes.fromhex("0001000102")
    return replace(standard, body=standard.body.replace(point_to_point, multi_access, 1))


def lsdb_of(*lsas):
    lsdb = Lsdb(200)
    lsdb.reach([A, B, C], [])
    for each in lsas:
        lsdb.update(each)
    return lsdb


def ends(lsdb):
    return {(link.router, link.remote_router, link.remote_id) for link in lsdb.links()}


def test_a_physical_link_gains_its_far_address_and_its_risks():
    lsdb = lsdb_of(lsa(TeLink(A, B, AT_A)), lsa(TeLink(B, A, AT_B)))
    assert ends(lsdb) == {(A, B, AT_B), (B, A, AT_A)}
    assert {link.risks for link in lsdb.links()} == {physical_risks(AT_A, AT_B)}


def test_a_lan_is_a_link_only_while_it_has_two_routers():
    lsdb = lsdb_of(on_lan(A, AT_A), on_lan(B, AT_B))
    assert ends(lsdb) == {(A, B, AT_B), (B, A, AT_A)}
    lsdb.update(on_lan(C, AT_C))
    assert ends(lsdb) == set()


def test_routers_go_by_their_te_address_rather_than_their_ospf_id():
    lsdb = lsdb_of(lsa(TeLink(A, B, AT_A, AT_B)), Lsa(LsaId(B, 1, 0), encode_router(C)))
    assert ends(lsdb) == {(A, C, AT_B)}


def test_another_instances_opaque_type_is_not_read():
    assert lsdb_of(lsa(TUNNEL, 200)).links() == [TUNNEL]
    assert lsdb_of(lsa(TUNNEL, 201)).links() == []


def test_a_flushed_or_unreadable_lsa_takes_its_link_away():
    good = lsa(TUNNEL, 200)
    assert lsdb_of(good, replace(good, age=MAX_AGE)).links() == []
    lsdb = lsdb_of(good)
    with pytest.raises(LsaError):
        lsdb.update(replace(good, body=good.body[:-4]))
    assert lsdb.links() == []


def test_links_to_and_from_a_dead_router_are_not_believed():
    lsdb = lsdb_of(lsa(TeLink(A, B, AT_A, AT_B)), lsa(TeLink(B, A, AT_B, AT_A)))
    lsdb.reach([], [B])
    assert ends(lsdb) == set()
    lsdb.reach([B], [])
    assert len(ends(lsdb)) == 2


def with_room(bandwidth):
    return {TUNNEL.key: replace(TUNNEL, unreserved=at_every_priority(bandwidth))}


def test_changes_wait_for_the_interval_and_only_the_last_is_flooded():
    announcer = Announcer(A, 5, first_instance=0)
    assert [instance for instance, _ in announcer.due(with_room(9), 0)] == [1, 2]
    assert announcer.due(with_room(8), 1) == announcer.due(with_room(7), 4) == []
    assert announcer.next_deadline == 5
    assert announcer.due(with_room(7), 5) == [(2, encode_link(*with_room(7).values()))]
    assert announcer.next_deadline == math.inf


def test_a_withdrawal_does_not_wait_and_its_instance_is_not_used_again():
    announcer = Announcer(A, 5, first_instance=0)
    announcer.due(with_room(9), 0)
    assert announcer.due({}, 1) == [(2, None)]
    assert [instance for instance, _ in announcer.due(with_room(9), 2)] == [3]


def test_an_lsa_that_ospfd_refuses_or_drops_is_originated_again():
    announcer = Announcer(A, 5, first_instance=0)
    _, (instance, body) = announcer.due(with_room(9), 0)
    announcer.refused(instance)
    assert announcer.due(with_room(9), 1) == [(instance, body)]
    announcer.confirm({1}, 2)
    assert announcer.due(with_room(9), 2) == []
    announcer.confirm({1}, 1 + ECHO_TIME)
    assert announcer.due(with_room(9), 1 + ECHO_TIME) == [(instance + 1, body)]
