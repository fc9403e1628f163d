import random
from ipaddress import ip_address

import pytest

from hlsp.host.routes import Routes
from hlsp.lab import namespace
from hlsp.mpls.entries import Neighbor
from hlsp.net import Prefix
from hlsp.routing import Route, RouteKind

pytestmark = pytest.mark.root

V4, V6 = "203.0.113.0/24", "2001:db8:99::/48"
A, B = "198.18.0.2", "198.18.1.2"
A6, B6 = "2001:db8::2", "2001:db8:1::2"
INTERFACE = {A: "e0", A6: "e0", B: "e1", B6: "e1", "fe80::2": "e1"}
BOTH_FAMILIES = pytest.mark.parametrize(("prefix", "a", "b"), [(V4, A, B), (V6, A6, B6)])


class Follower:
    """Knows only what the feed has told it."""

    def __init__(self, machine, routes):
        self.machine = machine
        self.table = dict(routes.table)
        self.history = []
        routes.changed.subscribe(self._hear)

    def expect(self, prefix, *gateways):
        hops = tuple(Neighbor(INTERFACE[each], ip_address(each)) for each in gateways)
        route = Route(RouteKind.GATEWAY, hops) if gateways else None
        self.machine.until(lambda: self.table.get(Prefix.parse(prefix)) == route)

    def _hear(self, changes):
        self.history += [str(prefix) for prefix in changes]
        for prefix, route in changes.items():
            assert self.table.get(prefix) != route
            self.table[prefix] = route
            if route is None:
                del self.table[prefix]


@pytest.fixture
def feed(machine):
    return Follower(machine, machine.host.routes)


def test_lookup_finds_the_longest_match_and_tells_the_kinds_apart(machine, feed):
    machine.ip(
        f"route add default via {A}",
        "route add blackhole 203.0.113.128/25",
        f"route add {V4} via {B}",
    )
    feed.expect(V4, B)
    routes = machine.host.routes

    def found(text):
        prefix, route = routes.lookup(ip_address(text))
        return str(prefix), route.kind, [str(hop) for hop in routes.next_hops(ip_address(text))]

    assert found("198.51.100.1") == ("0.0.0.0/0", "gateway", [f"{A} on e0"])
    assert found("203.0.113.1") == (V4, "gateway", [f"{B} on e1"])
    assert found("203.0.113.129") == ("203.0.113.128/25", "blackhole", [])
    assert found("198.18.1.7") == ("198.18.1.0/24", "connected", ["198.18.1.7 on e1"])
    assert found("192.0.2.1") == ("192.0.2.1/32", "local", [])
    assert routes.lookup(ip_address("fe80::1")) is None
    assert Prefix.parse("127.0.0.0/8") not in routes.table


@BOTH_FAMILIES
def test_the_lowest_metric_wins_and_the_next_takes_over(machine, feed, prefix, a, b):
    machine.ip(f"route add {prefix} via {a} metric 20")
    feed.expect(prefix, a)
    machine.ip(f"route add {prefix} via {b} metric 10")
    feed.expect(prefix, b)
    machine.ip(f"route del {prefix} metric 10")
    feed.expect(prefix, a)
    machine.ip(f"route replace {prefix} via {b} metric 20")
    feed.expect(prefix, b)
    machine.ip(f"route del {prefix}")
    feed.expect(prefix)


@BOTH_FAMILIES
def test_a_multipath_route_keeps_the_hops_that_are_alive(machine, feed, prefix, a, b):
    machine.ip(f"route add {prefix} nexthop via {b} nexthop via {a}")
    feed.expect(prefix, a, b)
    machine.far.ip(["link set dev e0 down"])
    feed.expect(prefix, b)
    machine.far.ip(["link set dev e0 up"])
    feed.expect(prefix, a, b)


def test_ipv6_hops_come_and_go_one_at_a_time(machine, feed):
    machine.ip(f"route add {V6} via {A6}", f"route append {V6} via {B6}")
    feed.expect(V6, A6, B6)
    machine.ip(f"route del {V6} via {A6}")
    feed.expect(V6, B6)


@pytest.mark.parametrize(
    "cause", ["link set dev e0 down", "link del dev e0", "address del 198.18.0.1/24 dev e0"]
)
def test_routes_that_the_kernel_removes_in_silence_go_too(machine, feed, cause):
    machine.ip(f"route add {V4} via {A}")
    feed.expect(V4, A)
    machine.ip(cause)
    feed.expect(V4)


@pytest.mark.parametrize("expanded", [0, 1])
def test_nexthop_objects_are_followed(machine, feed, expanded):
    machine.near.sysctl({"ipv4/nexthop_compat_mode": expanded})
    machine.ip(
        f"nexthop add id 1 via {A} dev e0",
        f"nexthop add id 2 via {B} dev e1",
        "nexthop add id 3 group 1/2",
        f"route add {V4} nhid 3",
    )
    feed.expect(V4, A, B)
    machine.ip("nexthop replace id 2 via fe80::2 dev e1")
    feed.expect(V4, A, "fe80::2")
    machine.ip("nexthop del id 1")
    feed.expect(V4, "fe80::2")
    machine.ip("nexthop del id 3")
    feed.expect(V4)


def test_an_ipv4_route_may_have_an_ipv6_gateway(machine, feed):
    machine.ip(f"route add {V4} via inet6 fe80::2 dev e1")
    feed.expect(V4, "fe80::2")


def test_own_routes_and_other_tables_are_never_input(machine, feed):
    machine.ip(
        f"route add {V4} via {A} metric 20",
        f"route add {V4} via {B} proto 107",
        f"route add 198.51.100.0/24 via {B} proto 107",
        f"route add 198.51.100.0/25 via {B} table 1000",
        f"route add {V6} via {A6}",
    )
    feed.expect(V6, A6)
    feed.expect(V4, A)
    assert not [prefix for prefix in feed.history if prefix.startswith("198.51.100")]


def test_an_overflow_is_made_good_with_true_differences_only(machine):
    machine.ip(f"route add {V4} via {A}", f"route add {V6} via {A6}")
    routes = machine.call(Routes, machine.host.interfaces, 4096)
    feed = Follower(machine, routes)
    hosts = [f"198.19.{n >> 8}.{n & 255}/32" for n in range(2000)]
    machine.ip(*(f"route add {host} via {B}" for host in hosts), f"route del {V4}")
    feed.expect(V4)
    assert routes.overflows
    assert sorted(feed.history) == sorted([*hosts, V4])
    machine.call(routes.close)


@pytest.mark.parametrize("seed", range(3))
def test_after_random_changes_the_feed_equals_a_fresh_reading(machine, feed, seed):
    choose = random.Random(seed).choice
    machine.near.sysctl({"ipv6/conf/all/keep_addr_on_down": 1})

    def change():
        prefix, a, b = choose([(V4, A, B), (V6, A6, B6)])
        way = choose([f"via {a}", f"via {b}", f"nexthop via {a} nexthop via {b}", "dev e0", ""])
        verb = choose(["add", "append", "prepend", "replace", "del", "del"])
        route = (
            f"route {verb} {prefix} metric {choose([10, 20])} proto {choose([4, 4, 4, 107])} {way}"
        )
        return choose([route] * 15 + ["link set dev e0 down"] + ["link set dev e0 up"] * 2)

    def fresh():
        routes = Routes(machine.host.interfaces)
        routes.close()
        return routes.table

    for _ in range(40):
        lines = "".join(f"{change()}\n" for _ in range(3))
        namespace.run(
            "ip", "-n", machine.near.name, "-force", "-batch", "-", stdin=lines, check=False
        )
        machine.until(lambda: feed.table == machine.call(fresh))
