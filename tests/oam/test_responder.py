import pytest

from hlsp.mpls.entries import Tunnel
from hlsp.mpls.stack import StackEntry, entries
from hlsp.net import Prefix
from hlsp.oam.responder import respond
from hlsp.oam.wire.downstream import UNKNOWN_ROUTER, Downstream, DownstreamLabel
from hlsp.oam.wire.echo import COPY_PAD, DROP_PAD, ONLY_IF_TTL_EXPIRED, REPLY, REQUEST, Echo
from hlsp.oam.wire.echo import ReturnCode as Code
from hlsp.oam.wire.fec import GenericFec, NilFec
from hlsp.oam.wire.tlv import Tlv
from tests.oam.routers import ADDRESSES, INNER, Network, arrival

EXPIRING = [StackEntry(20, ttl=1)]


def ask(name, stack, network=None, tail=b"", **fields):
    request = Echo(**{"type": REQUEST, "handle": 7, "sequence": 8, "fecs": (INNER,)} | fields)
    return respond((network or Network())[name], arrival(request.encode() + tail, stack), 99)


def test_a_reply_names_its_request():
    reply = ask("E", entries([50]), time_sent=5)
    assert reply == Echo(REPLY, 7, 8, 0, 2, Code.EGRESS, 1, time_sent=5, time_received=99)


@pytest.mark.parametrize(
    ("name", "labels", "fecs", "code"),
    [
        ("E", [50], [GenericFec(INNER)], Code.EGRESS),
        ("E", [50, 0], [INNER, NilFec()], Code.EGRESS),
        ("E", [7, 12345, 50], [INNER], Code.EGRESS),
        ("E", [50], [Prefix.parse("203.0.113.0/25")], Code.NO_MAPPING),
        ("E", [50], [Tlv(10, b"pseudowire")], Code.NO_MAPPING),
        ("E", [], [INNER], Code.WRONG_LABEL),
        ("D", [], [INNER], Code.WRONG_LABEL),
        ("B", [1, 20], [INNER], Code.SWITCHED),
        ("E", [50], [], Code.MALFORMED),
    ],
)
def test_the_return_code_says_what_the_router_is_to_the_fec(name, labels, fecs, code):
    assert ask(name, entries(labels), fecs=tuple(fecs)).return_code == code


def test_what_does_not_end_here_or_wants_no_reply_gets_none():
    assert ask("B", entries([20])) is None
    assert ask("E", entries([50]), reply_mode=1) is None
    assert ask("E", entries([50]), type=REPLY) is None
    assert ask("E", entries([50]), flags=ONLY_IF_TTL_EXPIRED) is None
    assert ask("B", EXPIRING, flags=ONLY_IF_TTL_EXPIRED).return_code == Code.SWITCHED


def test_a_tlv_that_is_cut_short_is_answered_as_malformed():
    assert ask("B", EXPIRING, tail=b"\0\x03\0\x09").return_code == Code.MALFORMED


def test_only_mandatory_unknown_tlvs_are_sent_back():
    mandatory, optional = Tlv(99, b"a"), Tlv(0x8001, b"b")
    reply = ask("B", EXPIRING, unknown=(mandatory, optional))
    assert (reply.return_code, reply.errored) == (Code.NOT_UNDERSTOOD, (mandatory,))
    assert ask("B", EXPIRING, unknown=(optional,)).return_code == Code.SWITCHED


def test_padding_comes_back_when_it_says_so():
    assert ask("B", EXPIRING, pad=COPY_PAD + b"abc").pad == COPY_PAD + b"abc"
    assert ask("B", EXPIRING, pad=DROP_PAD + b"abc").pad == b""


def test_the_older_downstream_mapping_is_answered_in_kind():
    old = Downstream(ADDRESSES["B"], ADDRESSES["B"], 1500, (DownstreamLabel(20),), detailed=False)
    reply = Echo.decode(ask("B", EXPIRING, downstreams=(old,)).encode())
    labels = DownstreamLabel(31, 4), DownstreamLabel(40, 3)
    assert reply.return_code == Code.SWITCHED
    assert reply.downstreams == (
        Downstream(ADDRESSES["C"], ADDRESSES["C"], 1500, labels, detailed=False),
    )


@pytest.mark.parametrize(
    ("announced", "code"),
    [
        (Downstream(ADDRESSES["C"], ADDRESSES["C"]), Code.MISMATCH),
        (Downstream(UNKNOWN_ROUTER[0]), Code.UPSTREAM_UNKNOWN),
    ],
)
def test_a_doubt_about_the_interface_is_answered_with_what_was_received(announced, code):
    reply = ask("B", EXPIRING, downstreams=(announced,))
    assert (reply.return_code, reply.received.interface) == (code, ADDRESSES["B"])


def test_a_label_whose_tunnel_is_down_has_no_forwarding():
    network = Network()
    network["B"].lfib.set_tunnel(Tunnel("outer"), None)
    assert ask("B", EXPIRING, network).return_code == Code.NO_MPLS_FORWARDING
