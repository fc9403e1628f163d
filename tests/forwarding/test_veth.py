from functools import partial
from ipaddress import ip_address, ip_interface

import pytest

from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.veth import Veths
from hlsp.mpls.entries import Port
from tests.host.conftest import machine  # noqa: F401

pytestmark = pytest.mark.root

PORTS = [
    Port(None, (ip_interface("203.0.113.1/32"),), 1488, ip_address("203.0.113.2")),
    Port(None, (ip_interface("203.0.113.1/32"),), 1488, ip_address("203.0.113.3")),
    Port(None, (ip_interface("2001:db8:f::1/128"),), 1400, ip_address("2001:db8:f::2")),
    Port(None, (), 1400),
]


@pytest.mark.parametrize("carrier", [True, False])
def test_a_port_is_read_back_as_it_was_shaped(machine, carrier):  # noqa: F811
    interfaces = machine.host.interfaces
    veths = Veths(interfaces)
    machine.call(veths.add, "front", "back")
    assert machine.call(veths.other_end, "back") == "front"
    for old, new in zip([None, *PORTS], PORTS, strict=False):
        machine.call(partial(veths.shape, "front", "back", old, new, carrier=carrier))
        # The kernel announces an IPv6 address a moment after it is added.
        machine.until(lambda new=new: set(new.addresses) <= set(interfaces["front"].addresses))
        assert machine.call(veths.read, "front") == new
        machine.until(lambda: interfaces["front"].up == carrier)
    assert interfaces["back"].mtu == 1400
    machine.call(veths.delete, "back")
    assert "front" not in interfaces


def test_a_name_that_is_taken_is_refused(machine):  # noqa: F811
    with pytest.raises(BackendError, match="another interface is named e0"):
        Veths(machine.host.interfaces).add("e0", "back")
