from ipaddress import IPv4Address

import pytest
from msgspec.structs import replace
from pydantic import ValidationError

from hlsp.config.te import TedFile
from hlsp.te.database import (
    SAME_INSTANCE,
    UNUSABLE,
    Instances,
    Source,
    Ted,
    TeLink,
    at_every_priority,
    risk_of,
)

A, B = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")
NEAR, FAR = IPv4Address("198.51.100.1"), IPv4Address("198.51.100.2")
WIRE = {"router": str(A), "remote_router": str(B), "local": str(NEAR), "remote": str(FAR)}
TUNNEL = TeLink(A, B, 12, 21, depth=1)


def from_file(*links):
    ted = Ted(A)
    ted.learn(Source.FILE, TedFile.model_validate({"version": 1, "link": links}).links())
    return ted


def test_a_link_in_the_file_has_two_directions_with_one_set_of_risks():
    out, back = from_file(WIRE | {"bandwidth": "1G", "colors": [0, 3], "risks": [7]}).links.values()
    assert (out.bandwidth, out.room(7), out.colors) == (10**9, 10**9, 9)
    assert out.risks == {risk_of(NEAR), risk_of(FAR), 7}
    assert back == replace(out, router=B, remote_router=A, local_id=FAR, remote_id=NEAR)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ({"link": [WIRE]}, "version"),
        ({"version": 2}, "version"),
        ({"version": 1, "link": [WIRE, WIRE]}, "198.51.100.1 is listed 2 times"),
        ({"version": 1, "link": [WIRE | {"remote": 0}]}, "needs `remote`"),
        ({"version": 1, "link": [WIRE | {"local": 1 << 32}]}, "has 32 bits"),
        ({"version": 1, "link": [WIRE | {"remote_router": str(A)}]}, "both ends"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(file, cause):
    with pytest.raises(ValidationError, match=cause):
        TedFile.model_validate(file)


def test_either_end_of_a_link_gives_its_risks_with_or_without_a_database():
    ted = from_file(WIRE)
    assert ted.risks_at(NEAR) == ted.risks_at(FAR) == {risk_of(NEAR), risk_of(FAR)}
    assert Ted(A).risks_at(FAR) == {risk_of(FAR)}
    assert ted.risks_at(B) == set()


def test_a_private_link_is_usable_here_and_never_announced():
    ted = Ted(A)
    ted.put(TUNNEL, announce=True)
    assert list(ted.announced.values()) == [TUNNEL]
    ted.put(TUNNEL)
    assert (list(ted.links.values()), ted.announced, ted.version) == ([TUNNEL], {}, 2)


def test_what_others_say_of_our_lsp_link_does_not_keep_it_alive():
    ted = Ted(A)
    ted.put(TUNNEL)
    ted.learn(Source.OSPF, [replace(TUNNEL, metric=9)])
    assert (ted.links[TUNNEL.key], ted.source_of(TUNNEL.key)) == (TUNNEL, Source.LOCAL)
    ted.remove(TUNNEL.key)
    assert not ted.links


def test_our_interface_corrects_what_the_file_says_of_it():
    ted = from_file(WIRE)
    out, back = ted.links
    ted.set_interface(NEAR, None)
    assert (ted.links[out].metric, ted.links[back].metric) == (UNUSABLE, 1)
    ted.set_interface(NEAR, at_every_priority(5))
    assert (ted.links[out].metric, ted.links[out].room(0)) == (1, 5)


def test_instances_are_apart_and_tell_only_of_real_changes():
    instances, calls = Instances(A, [7, 8]), []
    instances.subscribe(lambda: calls.append(1))
    instances.get(8).put(TUNNEL)
    instances.get(8).put(TUNNEL)
    assert len(calls) == 1
    assert instances.get(SAME_INSTANCE) is instances.get(None) is instances.get(7)
    assert not instances.default.links
    instances.configure([8])
    assert (instances.get(7), list(instances.default.links)) == (None, [TUNNEL.key])
