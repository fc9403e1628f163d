"""The kernel back end against a real kernel. tests/network/test_cases.py has what packets do."""

from ipaddress import ip_interface

import pytest

from hlsp.forwarding import sysctl
from hlsp.forwarding.kernel import settings
from hlsp.mpls.entries import Entry, Nhlfe, Owner, Port, Tables, Tunnel
from hlsp.net import Prefix

pytestmark = pytest.mark.guest

V4, V6 = Prefix.parse("203.0.113.0/24"), Prefix.parse("2001:db8:f::/48")
LOWER = Tunnel("lower")


def entry(*nhlfes, **keys):
    return Entry(nhlfes, Owner.STATIC, **keys)


def fill(router):
    """An entry of each kind that the kernel stores in its own way."""
    one, other = router.neighbor(), router.neighbor("A-B-2")
    lfib = router.lfib
    lfib.set_tunnel(LOWER, Nhlfe((500,), one, mtu=1400))
    lfib.set_label(100, entry(Nhlfe((200,), LOWER)))
    lfib.set_label(101, entry())
    lfib.set_label(102, entry(Nhlfe((), router.neighbor(version=6))))
    lfib.set_label(103, entry(Nhlfe((201,), one, weight=3), Nhlfe((202,), other)))
    lfib.bind(V4, entry(Nhlfe((203,), one, weight=3), Nhlfe((204,), other)))
    lfib.bind(V6, entry(Nhlfe((205,), LOWER)))
    lfib.bind(Prefix.parse("2001:db8:e::/48"), entry(Nhlfe((206,), one), Nhlfe((207,), other)))
    lfib.bind(Prefix.parse("0.0.0.0/0"), entry(Nhlfe((208,), router.neighbor(version=6))))
    router.commit()


def labels(router):
    return {int(route["dst"]): route for route in router.shown("-M route")}


def join(a, b, lab):
    """A's and B's own addresses, and H's, each through one label that its far end pops."""
    for router, far_nodes, label in ((a, "B", 100), (b, "AH", 101)):
        router.lfib.set_label(201 - label, entry())
        router.lfib.set_tunnel(LOWER, Nhlfe((label,), router.neighbor(), mtu=1400))
        for prefix in (prefix for node in far_nodes for prefix in lab.plan.prefixes(node)):
            router.lfib.bind(prefix, entry(Nhlfe((), LOWER)))
        router.commit()


def test_iproute2_shows_the_lfib_and_the_back_end_reads_it_back(a):
    fill(a)
    assert a.differences() == []
    shown = labels(a)
    assert (shown[100]["to"], shown[100]["protocol"]) == ("500/200", "107")
    assert [hop["to"] for hop in shown[103]["nexthops"]] == ["201", "201", "201", "202"]
    route = next(each for each in a.shown("route show table 107") if each["dst"] == str(V4))
    assert [hop["weight"] for hop in route["nexthops"]] == [3, 1]

    a.lfib.set_tunnel(LOWER, Nhlfe((501,), a.neighbor("A-B-2")))
    a.commit()
    assert [labels(a)[100][key] for key in ("to", "dev")] == ["501/200", "to-B-2"]
    a.lfib.set_tunnel(LOWER, None)
    a.commit()
    assert 100 not in labels(a)
    assert a.differences() == []


def test_others_routes_and_a_larger_label_table_are_left_alone(a, caplog):
    a.namespace.sysctl({"mpls/platform_labels": 20_000})
    a.ip("route add 192.0.2.0/24 via 198.19.1.2 table 107")
    a.shown("-M route add 101 as 999 via inet 198.19.1.2")
    fill(a)
    assert "label 101 is not installed: another program has a route for it" in caplog.text
    a.stop()
    assert [route.get("to") for route in labels(a).values()] == ["999"]
    assert [route["dst"] for route in a.shown("route show table 107")] == ["192.0.2.0/24"]
    assert "107" not in [rule["table"] for rule in a.shown("rule")]
    assert a.call(sysctl.get, "mpls/platform_labels") == 20_000
    assert not a.call(settings.takes_labels, "to-B")
    a.shown("-M route delete 101")
    a.ip("route flush table 107")
    a.start()
    assert a.read() == Tables()


def test_drift_is_repaired(a, caplog):
    fill(a)
    a.shown("-M route replace 100 as 666 via inet 198.19.1.2 proto 107")
    a.shown("-M route add 300 dev lo proto 107")
    a.ip(f"route delete {V4} table 107", "rule delete table 107")
    a.namespace.sysctl({"mpls/conf/to-B/input": 0})
    assert [each.entry for each in a.differences()] == ["label 100", "label 300", f"prefix {V4}"]
    a.until(lambda: not a.differences())
    assert "are repaired" in caplog.text
    assert "107" in [rule["table"] for rule in a.shown("rule")]
    assert a.call(settings.takes_labels, "to-B")


def test_routes_that_go_with_an_interface_return_with_it(a):
    fill(a)
    before = a.read()
    a.ip("link set dev to-B down")
    a.until(lambda: a.shown(f"route show table 107 {V4}")[0].get("dev") == "to-B-2")
    a.ip("link set dev to-B up")
    a.until(lambda: a.read() == before)


def test_a_new_back_end_adopts_what_is_there_and_sweeps_what_is_unclaimed(a):
    fill(a)
    a.lfib.set_label(104, entry(bottom_only=True))
    a.lfib.set_label(105, entry(port="hl-x"))
    a.lfib.set_port("hl-x", Port(LOWER, (ip_interface("192.0.2.1/32"),), 1400))
    a.commit()
    before = a.shown("-M route"), a.shown("route show table all"), a.shown("link show hl-x")
    a.stop(keep_forwarding=True)
    a.start()
    assert (
        a.shown("-M route"),
        a.shown("route show table all"),
        a.shown("link show hl-x"),
    ) == before
    assert a.lfib.ilm.keys() == set(range(100, 106))
    assert (a.lfib.ilm[104].bottom_only, a.lfib.ilm[105].port) == (True, "hl-x")
    assert a.differences() == []

    a.lfib.set_label(101, entry())
    a.lfib.sweep(0)
    a.commit()
    assert labels(a).keys() == {101}
    assert not a.read().prefixes
    assert "hl-x" not in a.host.interfaces


@pytest.mark.parametrize("version", [4, 6])
def test_a_prefix_has_its_lsps_mtu(a, b, lab, version):
    join(a, b, lab)
    largest = 1400 - {4: 28, 6: 48}[version]
    for source in ("A", "H"):
        lab.wait_for_ping(source, "B", "-Mdo", "-s", largest, version=version)
        assert not lab.ping(source, "B", "-Mdo", "-s", largest + 1, version=version)
    learnt = lab.exec("H", "ip", "route", "get", lab.address("B", version=version))
    assert "mtu 1400" in learnt.stdout


def test_a_port_carries_ip_both_ways_and_has_carrier_while_its_lsp_is_up(a, b, lab):
    addresses = [ip_interface("192.0.2.1/32"), ip_interface("192.0.2.2/32")]
    for router, (own, peer) in ((a, addresses), (b, addresses[::-1])):
        router.lfib.set_tunnel(LOWER, Nhlfe((100,), router.neighbor()))
        router.lfib.set_port("hl-x", Port(LOWER, (own,), 1496, peer.ip))
        router.lfib.set_label(100, entry(port="hl-x"))
        router.commit()
    ping = ("ping", "-c1", "-t1", "-Ihl-x", "-Mdo", "-s1468", "-pc0ffee", "192.0.2.2")
    with lab.tap("A-B") as tap:
        lab.wait(lambda: not lab.exec("A", *ping, check=False).returncode)
    assert {frame.labels for frame in tap.frames(containing=b"\xc0\xff\xee" * 4)} == {(100,)}
    assert b.shown("-s link show hl-x")[0]["stats64"]["rx"]["bytes"] >= 1496

    a.lfib.set_tunnel(LOWER, None)
    a.commit()
    a.until(lambda: not a.host.interfaces["hl-x"].up)
    a.lfib.set_tunnel(LOWER, Nhlfe((100,), a.neighbor("A-B-2")))
    a.commit()
    a.ip("link delete hl-x")
    a.until(lambda: not lab.exec("A", *ping, check=False).returncode)


def test_a_broken_lsp_delivers_ip_and_never_uncovers_a_label(a, b, lab):
    join(a, b, lab)
    b.lfib.set_label(102, entry(bottom_only=True))
    b.commit()
    for stack, arrives in (((102,), True), ((102, 100), False), ((100, 100), True)):
        a.lfib.set_tunnel(LOWER, Nhlfe(stack, a.neighbor()))
        a.commit()
        assert lab.ping("A", "B") == arrives
