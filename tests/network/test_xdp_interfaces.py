"""The XDP back end among interfaces that are awkward, or change, and across restarts."""

import signal

import pytest

from hlsp.bench.forwarding.frames import programs
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.attachments import our_program
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.lab.namespace import LabError
from tests.network.test_xdp_forwarding import line

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]


@pytest.fixture(scope="module")
def shared(module_labs):
    return module_labs(line(), fork=True, taps=False)


@pytest.fixture
def lab(shared):
    shared.wait_for_ping("H1", "H2")
    yield shared
    assert "internal error" not in shared.logs(1000)


def index_of(lab, node, interface):
    return int(lab.exec(node, "cat", f"/sys/class/net/{interface}/ifindex").stdout)


def packets(router, label):
    return router.show("lfib", label=label)[0]["packets"]


def test_a_neighbours_new_mac_address_is_followed(lab):
    lab.exec("B", "ip", "link", "set", "to-A", "address", "02:00:00:00:00:0b")
    lab.exec("A", "ip", "neighbor", "delete", lab.address("B", "A"), "dev", "to-B")
    lab.wait_for_ping("H1", "H2")


def test_an_interface_may_vanish_and_return_as_a_veth_with_its_defaults(lab):
    """A default veth takes no frames from XDP, and leaves its checksums unfinished."""
    for router, host, subnet, ends in (("A", "H1", 1, (2, 1)), ("C", "H2", 4, (1, 2))):
        near, far = (f"198.19.{subnet}.{end}" for end in ends)
        peer = f"peer name to-{router} netns {lab.namespace(host).name}"
        lab.namespace(router).ip(
            [
                f"link delete to-{host}",
                f"link add to-{host} up type veth {peer}",
                f"address add {near}/30 dev to-{host}",
            ]
        )
        up = f"link set to-{router} up", f"address add {far}/30 dev to-{router}"
        lab.namespace(host).ip([*up, f"route add default via {near}"])
    c = lab["C"]
    c.config["static"].remove({"in_label": 1048575})
    c.config["static"].append({"in_label": 1048575, "via": "198.19.4.2"})
    c.reload()
    lab.wait_for_ping("H1", "H2")
    assert lab.tcp("H1", "H2") > 0
    assert packets(c, 1048575) > 1000


def test_the_local_interface_is_made_again_if_it_is_deleted(lab):
    lab.exec("A", "ip", "link", "delete", "hlsp0")
    lab.wait_for_ping("A", "H2")


def test_new_table_sizes_lose_no_packet_and_no_count(lab):
    b = lab["B"]
    with lab.stream("H1", "H2") as stream:
        stream.flow()
        before = packets(b, 100)
        b.config["forwarding"] = {"prefixes": 10, "links": 10}
        b.restart()
        assert packets(b, 100) >= before >= 200
        stream.flow()
    assert stream.lost == 0


def test_tables_of_another_layout_give_a_warning_and_a_clean_start(lab):
    b = lab["B"]
    b.stop(signal.SIGKILL)
    index = index_of(lab, "B", "to-A")
    with lab.namespace("B").entered():
        Forwarder.found(our_program(index)).settings.version = 999
    b.start()
    assert "replaced by an empty one: its tables have layout 999" in b.log
    lab.wait_for_ping("H1", "H2")


def test_an_interface_that_is_no_longer_listed_loses_the_program(lab):
    b, listed = lab["B"], lab["B"].config["interface"]
    b.config["interface"] = [each for each in listed if each["name"] != "to-A"]
    b.restart()
    assert "xdp" not in lab.exec("B", "ip", "link", "show", "to-A").stdout
    assert not lab.ping("H1", "H2")
    b.config["interface"] = listed
    b.reload()
    lab.wait_for_ping("H1", "H2")


def test_another_program_is_an_error_and_stays(lab):
    b, index, stranger = lab["B"], index_of(lab, "B", "to-C"), programs()["bench_count"]
    b.stop()
    with lab.namespace("B").entered():
        devices.replace_program(index, devices.Mode.NATIVE, None, stranger)
    with pytest.raises(LabError, match='to-C already has the XDP program "bench_count"'):
        b.start()
    b.wait()
    assert "hlsp" not in lab.exec("B", "ip", "link").stdout.replace("netns hlsp", "")
    with lab.namespace("B").entered():
        devices.replace_program(index, devices.Mode.NATIVE, stranger, None)
    b.start()


def test_a_driver_with_no_native_xdp_forwards_in_generic_mode(lab):
    b = lab["B"]
    b.stop()
    address = "198.19.2.2/30"
    lab.namespace("B").ip(
        [
            "link add br0 up type bridge",
            f"address delete {address} dev to-A",
            "link set to-A master br0",
            f"address add {address} dev br0",
        ]
    )
    b.config["interface"] = [{"name": "br0"}, {"name": "to-C"}]
    b.start()
    assert "br0 has no native XDP" in b.log
    lab.wait_for_ping("H1", "H2")
    assert lab.tcp("H1", "H2") > 0


@pytest.mark.needs("frr")
def test_an_lsp_that_is_an_interface_outlives_the_daemon_at_either_end(labs):
    lab = labs("routing-adjacency", fork=True)
    lab.wait_for_ping("site1", "site2")
    with lab.stream("site1", "site2") as there, lab.stream("site2", "site1") as back:
        for name in ("A", "B"):
            there.flow()
            lab[name].restart()
            lab.wait_for_lsps()
        there.flow()
    assert (there.lost, back.lost) == (0, 0)
