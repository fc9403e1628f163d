"""Real daemons with static entries, on H1 - A - B - C - H2. B has no route beyond its links."""

import re

import pytest

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]


def line(**config):
    def pushes(prefixes, labels, via):
        return [{"prefix": prefix, "out_labels": labels, "via": via} for prefix in prefixes]

    a = pushes(["198.18.0.0/15", "2001:db8::/32"], [100, 101, 1048575], "198.19.2.2")
    c = pushes(["0.0.0.0/0", "::/0"], [300], "198.19.3.1")
    b = [
        {"in_label": 100, "out_labels": [200], "via": "198.19.3.2"},
        {"in_label": 300, "out_labels": [], "via": "198.19.2.1"},
    ]
    c += [{"in_label": label} for label in (200, 101, 1048575)]
    return {
        "version": 1,
        "routers": ["A", "B", "C"],
        "hosts": ["H1", "H2"],
        "ipv6": True,
        "link": [{"between": ["H1", "A", "B", "C", "H2"]}],
        "config": config,
        "node": {n: {"config": {"static": s}} for n, s in zip("ABC", (a, b, c), strict=True)},
    }


@pytest.fixture(scope="module")
def lab(module_labs):
    lab = module_labs(line(), fork=True)
    for version in (4, 6):
        lab.wait_for_ping("H1", "H2", version=version)
    return lab


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(("source", "target"), [("H1", "H2"), ("A", "C")])
def test_full_size_tcp_crosses_three_labels(lab, source, target, version):
    with lab.tap("A-B") as tap:
        assert lab.tcp(source, target, version=version) > 0
    full = [frame for frame in tap.frames("A") if len(frame.data) == 1514]
    assert len(full) > 1000
    assert {frame.labels for frame in full} == {(100, 101, 1048575)}


@pytest.mark.needs("traceroute")
@pytest.mark.parametrize("version", [4, 6])
def test_traceroute_shows_each_hop_with_its_labels(lab, version):
    target = lab.address("H2", version=version)
    hops = lab.exec("H1", "traceroute", "-ne", "-q1", "-N1", "-w20", target).stdout.splitlines()
    assert str(lab.address("B", "A", version)) in hops[2]
    assert re.findall(r"L=(\d+)", hops[2]) == ["100", "101", "1048575"]
    assert re.findall(r"L=(\d+)", hops[3]) == ["200", "101", "1048575"]
    assert str(target) in hops[4]
