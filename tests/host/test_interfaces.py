from ipaddress import ip_address, ip_interface

import pytest

pytestmark = pytest.mark.root


@pytest.fixture
def changes(machine):
    heard = []
    machine.host.interfaces.changed.subscribe(lambda old, new: heard.append((old, new)))
    return heard


def test_interfaces_are_known_as_soon_as_the_host_exists(machine):
    interfaces = machine.host.interfaces
    e0 = interfaces["e0"]
    assert (e0.index, e0.mtu, e0.mac.hex(":")) == (10, 1500, "02:00:00:00:00:01")
    assert {ip_interface("198.18.0.1/24"), ip_interface("2001:db8::1/64")} <= set(e0.addresses)
    assert interfaces.facing(ip_address("2001:db8:1::9")).name == "e1"
    assert interfaces.facing(ip_address("203.0.113.1")) is None
    assert interfaces.is_local(ip_address("192.0.2.1"))
    assert not interfaces.is_local(ip_address("198.18.0.2"))


def test_carrier_mtu_and_addresses_are_followed(machine):
    interfaces = machine.host.interfaces
    machine.far.ip(["link set dev e0 down"])
    machine.until(lambda: not interfaces["e0"].up)
    machine.ip(
        "link set dev e1 mtu 9000",
        "address del 198.18.1.1/24 dev e1",
        "address add 198.18.7.1/24 dev e1",
    )
    machine.until(lambda: interfaces.facing(ip_address("198.18.7.2")))
    assert interfaces["e1"].mtu == 9000
    assert interfaces.facing(ip_address("198.18.1.2")) is None


def test_a_renamed_interface_vanishes_and_then_appears(machine, changes):
    machine.ip("link set dev e0 down", "link set dev e0 name wan")
    machine.until(lambda: "wan" in machine.host.interfaces)
    names = [(old and old.name, new and new.name) for old, new in changes]
    assert names.index(("e0", None)) < names.index((None, "wan"))
    assert "e0" not in machine.host.interfaces


def test_an_interface_made_again_under_its_name_is_a_new_one(machine, changes):
    machine.ip("link del dev e0", "link add e0 index 30 type veth peer other")
    machine.until(lambda: machine.host.interfaces.by_index(30))
    assert [old.index for old, new in changes if new is None] == [10]
    assert machine.host.interfaces["e0"].addresses == ()


def test_a_quick_flap_is_not_missed(machine, changes):
    machine.ip("link set dev e0 down", "link set dev e0 up")
    machine.until(lambda: changes and machine.host.interfaces["e0"].up)
    assert any(not new.up for _, new in changes)


def test_leaving_a_bridge_is_not_vanishing(machine, changes):
    machine.ip(
        "link add name br0 type bridge",
        "link set dev e0 master br0",
        "link set dev e0 nomaster",
        "link set dev e1 mtu 1400",
    )
    machine.until(lambda: machine.host.interfaces["e1"].mtu == 1400)
    assert all(new is not None for _, new in changes)
    assert machine.host.interfaces["e0"].addresses


def test_lost_notifications_are_made_good(machine, caplog):
    caplog.set_level("INFO")
    machine.ip(*(f"link set dev e0 mtu {1501 + n}" for n in range(4000)), "link del dev e1")
    machine.until(lambda: "e1" not in machine.host.interfaces)
    assert machine.host.interfaces["e0"].mtu == 5500
    assert "notifications were lost" in caplog.text
