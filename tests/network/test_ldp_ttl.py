"""TTL security on real sockets. The host N plays a neighbour, and lowers its own TTL."""

import socket

import pytest

from hlsp.lab.traffic import Endpoint
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.pdu import PORT, decode_pdu, encode_pdu
from hlsp.ldp.wire.session import Initialization
from hlsp.ldp.wire.tlv import LdpId

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

TOPOLOGY = """
version = 1
routers = ["R"]
hosts = ["N"]
ipv6 = true
link = [{ between = ["R", "N"], interface = { ldp = true } }]
config.ldp = { families = ["ipv4", "ipv6"], transport_address_v6 = "${self:6}" }
"""
TTL = {4: (socket.IPPROTO_IP, socket.IP_TTL), 6: (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS)}


@pytest.fixture(scope="module")
def lab(module_labs):
    return module_labs(TOPOLOGY, fork=True)


def say_hello(lab, sender, version, hop_limit=255):
    address = lab.address("N", version=version)
    with lab.namespace("N").entered():
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        udp, index = socket.socket(family, socket.SOCK_DGRAM), socket.if_nametoindex("to-R")
    with udp:
        if version == 4:
            udp.sendto(encode_pdu(sender, Hello(15, gtsm=True)), ("224.0.0.2", PORT))
        else:
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, hop_limit)
            hello = Hello(15, transport_v6=address)
            udp.sendto(encode_pdu(sender, hello), ("ff02::2", PORT, 0, index))


def peer(lab, sender):
    found = (p for p in lab["R"].show("ldp neighbors") if p["lsr_id"] == str(sender.lsr_id))
    return next(found, {})


def dropped(lab):
    return int(lab.exec("R", "nstat", "-asz", "TcpExtTCPMinTTLDrop").stdout.split()[-2])


@pytest.mark.parametrize("version", [4, 6])
def test_a_segment_that_may_have_crossed_a_router_is_dropped(lab, version):
    sender, before = LdpId(lab.address("R") + version), dropped(lab)
    lab.wait(lambda: say_hello(lab, sender, version) or peer(lab, sender), "an adjacency")
    near = Endpoint(lab.namespace("N"), lab.address("N", version=version))
    with near.open(socket.SOCK_STREAM) as tcp:
        tcp.settimeout(60)
        tcp.setsockopt(*TTL[version], 254)
        tcp.connect((str(lab.address("R", version=version)), PORT))
        lab.wait(lambda: peer(lab, sender)["ttl_security"], "the connection to be taken")
        tcp.sendall(encode_pdu(sender, Initialization(LdpId(lab.address("R")), 30)))
        lab.wait(lambda: dropped(lab) > before, "the segment to be dropped")
        assert peer(lab, sender)["messages_received"] == 0
        tcp.setsockopt(*TTL[version], 255)
        assert isinstance(decode_pdu(tcp.recv(4096)).messages[0], Initialization)


def test_an_ipv6_link_hello_must_have_the_full_hop_limit(lab):
    sender = LdpId(lab.address("R") + 9)

    def refused():
        say_hello(lab, sender, 6, hop_limit=254)
        return lab["R"].show("counters")["ldp"].get("hellos_from_afar")

    lab.wait(refused, "the Hello to be refused")
    assert not peer(lab, sender)
