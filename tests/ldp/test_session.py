from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from hlsp.ldp.actions import Close, SetReading
from hlsp.ldp.wire.addresses import AddressMessage
from hlsp.ldp.wire.fec import OtherFec, Wildcard
from hlsp.ldp.wire.labels import LabelMapping, LabelRequest, LabelWithdraw
from hlsp.ldp.wire.pdu import Unreadable, encode_pdu
from hlsp.ldp.wire.session import Capability, Initialization, KeepAlive, Notification
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import F_BIT, U_BIT, LdpId, Tlv, TlvType
from tests.ldp.rig import LOCAL, OUTSIDE, ROUTER, P, Peer, Rig, via

FEC = "203.0.113.0/24"
OFFER = Initialization(LdpId(ROUTER), 30)


def kinds(peer):
    return [type(message) for message in peer.take(object)]


def test_the_higher_address_connects_and_speaks_first():
    peer = Peer(Rig(), 2)
    peer.connect()
    assert (kinds(peer), peer.view.state) == ([Initialization], "opensent")
    peer.send(OFFER)
    assert (kinds(peer), peer.view.state) == ([KeepAlive], "openrec")
    peer.send(KeepAlive())
    assert (kinds(peer), peer.view.state) == ([AddressMessage], "operational")


def test_the_lower_address_listens_and_answers():
    peer = Peer(Rig(), 20)
    peer.connect()
    assert (kinds(peer), peer.view.state, peer.connects_seen) == ([], "initialized", [])
    peer.send(OFFER)
    assert kinds(peer) == [Initialization, KeepAlive]


def test_a_connection_may_come_before_its_hello_but_not_without_one():
    rig = Rig()
    early, stranger = Peer(rig, 20), Peer(rig, 21)
    stranger.says_hello = False
    for peer in (early, stranger):
        peer.connection = rig.speaker.accept(peer.transport, rig.now)
    rig.wait(11)
    assert early.view.state == "initialized"
    assert (stranger.statuses(), stranger.connection) == ([Status.NO_HELLO], None)


def test_a_second_connection_does_not_displace_a_session():
    rig = Rig()
    peer = rig.peer(20)
    second = rig.speaker.accept(peer.transport, rig.now)
    rig.wait(11)
    assert Close(second) in rig.actions
    assert peer.view.sessions_opened == 1
    assert peer.up


@pytest.mark.parametrize(
    ("message", "status"),
    [
        (replace(OFFER, version=2), Status.BAD_PROTOCOL_VERSION),
        (replace(OFFER, receiver=LdpId(ROUTER, 1)), Status.NO_HELLO),
        (replace(OFFER, keepalive_time=0), Status.BAD_KEEPALIVE_TIME),
        (replace(OFFER, extra=(Tlv(0x0599, b"\x80"),)), Status.UNSUPPORTED_CAPABILITY),
        (Unreadable(Initialization.TYPE, b""), Status.MISSING_MESSAGE_PARAMETERS),
        (LabelMapping((P(FEC),), 16), Status.SHUTDOWN),
    ],
)
def test_a_wrong_opening_is_refused_with_its_status(message, status):
    peer = Peer(Rig(), 20)
    peer.connect()
    peer.send(message)
    assert (peer.statuses(), peer.connection) == ([status], None)


def test_a_peer_that_wants_labels_on_demand_or_loop_detection_gets_a_session_without():
    peer = Rig().peer(20, on_demand=True, loop_detection=True, path_vector_limit=9)
    [answer] = peer.take(Initialization)
    assert (answer.on_demand, answer.loop_detection) == (False, False)


def test_an_unknown_message_that_may_be_ignored_is_ignored_while_opening_too():
    peer = Peer(Rig(), 20)
    peer.connect()
    peer.send(Unreadable(0x3E00 | U_BIT, b""), OFFER, KeepAlive())
    assert peer.up


def test_rejections_back_off_from_15_to_120_seconds_until_the_peer_is_reconfigured():
    rig = Rig()
    peer = Peer(rig, 2)
    for _ in range(6):
        while peer.connection is None:
            rig.wait(1)
        peer.connect()
        peer.send(Notification(Status.BAD_ADVERTISEMENT_MODE, fatal=True))
    assert [b - a for a, b in pairwise(peer.connects_seen)] == [15, 30, 60, 120, 120]
    assert "bad advertisement mode" in peer.view.reason
    peer.hello(replace(peer.greeting, sequence=2))
    assert peer.connection is not None


def test_keepalives_follow_the_smaller_time_and_silence_ends_the_session():
    rig = Rig()
    peer = rig.peer(20, keepalive_time=9)
    peer.take()
    rig.wait(30)
    assert len(peer.take(KeepAlive)) == 10
    peer.keeps_alive = False
    rig.wait(8.9)
    assert peer.up
    rig.wait(0.2)
    assert peer.statuses() == [Status.KEEPALIVE_TIMER_EXPIRED]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 330), max_size=40))
def test_pdus_are_read_however_tcp_cuts_or_joins_them(cuts):
    peer = Peer(Rig(), 20)
    peer.connect()
    mappings = [LabelMapping((P(f"203.0.113.{n}"),), 16 + n) for n in range(7)]
    stream = b"".join(encode_pdu(peer.id, each) for each in [OFFER, KeepAlive(), *mappings])
    for start, end in pairwise([0, *sorted(cuts), len(stream)]):
        peer.write(stream[start:end])
    assert peer.view.labels_received == 7


@pytest.mark.parametrize(("proposed", "agreed"), [(0, 4096), (255, 4096), (256, 256), (9000, 4096)])
def test_no_pdu_exceeds_the_agreed_length_either_way(proposed, agreed):
    rig = Rig()
    for n in range(400):
        rig.route(f"198.18.{1 + n // 256}.{n % 256}", OUTSIDE)
    peer = rig.peer(20, max_pdu_length=proposed)
    assert len(peer.labels) == 400
    assert agreed - 40 < max(peer.pdu_sizes) <= agreed
    peer.write(b"\x00\x01" + (agreed + 1).to_bytes(2))
    assert peer.statuses()[-1] == Status.BAD_PDU_LENGTH


@pytest.mark.parametrize(
    ("data", "status"),
    [
        ("0002 000e c6120014 0000 0201 0004 00000001", Status.BAD_PROTOCOL_VERSION),
        ("0001 000d c6120014 0000 0201 0004 000000", Status.BAD_PDU_LENGTH),
        ("0001 000e c6120015 0000 0201 0004 00000001", Status.BAD_LDP_IDENTIFIER),
        ("0001 000e c6120014 0000 0201 0005 00000001", Status.BAD_MESSAGE_LENGTH),
        ("0001 000e c6120014 0000 0201 0003 00000001", Status.BAD_MESSAGE_LENGTH),
        ("0001 0012 c6120014 0000 0400 0008 00000001 0100 0001", Status.BAD_TLV_LENGTH),
        (
            "0001 0016 c6120014 0000 0401 000c 00000001 0100 0004 02000121",
            Status.MALFORMED_TLV_VALUE,
        ),
    ],
)
def test_a_fatal_error_ends_that_session_and_no_other(data, status):
    rig = Rig()
    peer, other = rig.peer(20), rig.peer(21)
    peer.map(FEC, 16)
    peer.take()
    peer.write(bytes.fromhex(data))
    [notification] = peer.take(Notification)
    assert (notification.status, notification.fatal) == (status, True)
    assert (peer.up, peer.view.labels_received, other.up) == (False, 0, True)


PSEUDOWIRE = OtherFec(0x80, bytes.fromhex("8005 04 00000000 00000064"))


@pytest.mark.parametrize(
    ("message", "status"),
    [
        (Unreadable(0x3E00, b"abcd"), Status.UNKNOWN_MESSAGE_TYPE),
        (Unreadable(0x3E00 | U_BIT, b"abcd"), None),
        (LabelMapping((P(FEC),), 16, extra=(Tlv(0x3E00, b""),)), Status.UNKNOWN_TLV),
        (LabelMapping((P(FEC),)), Status.MISSING_MESSAGE_PARAMETERS),
        (LabelMapping((PSEUDOWIRE,), 16), Status.UNKNOWN_FEC),
        (LabelMapping((Wildcard(),), 16), Status.UNKNOWN_FEC),
        (LabelMapping((OtherFec(2, b"\x00\x07\x00"),), 16), Status.UNSUPPORTED_ADDRESS_FAMILY),
        (Unreadable(0x0300, bytes.fromhex("0101 0002 0007")), Status.UNSUPPORTED_ADDRESS_FAMILY),
        (Capability(extra=(Tlv(0x0599, b"\x80"),)), Status.UNSUPPORTED_CAPABILITY),
        (Notification(Status.PW_STATUS, fecs=(PSEUDOWIRE,)), None),
        (Notification(0x3F000001), None),
    ],
)
def test_a_lesser_error_voids_one_message_and_is_named_in_the_answer(message, status):
    peer = Rig().peer(20)
    peer.take()
    message.id = 77
    peer.send(message, LabelMapping((P("192.0.2.1"),), 17))
    answers = [(n.status, n.fatal, n.message_id, n.message_type) for n in peer.take(Notification)]
    assert answers == ([(status, False, 77, message.type)] if status else [])
    assert (peer.up, peer.view.labels_received) == (True, 1)


def test_an_unknown_tlv_is_passed_upstream_only_with_its_f_bit():
    rig = Rig()
    down, up = rig.peer(20), rig.peer(21, "e1")
    rig.route(FEC, via(down))
    passed, dropped = Tlv(0x3E00, b"on", U_BIT | F_BIT), Tlv(0x3E01, b"off", U_BIT)
    down.send(LabelMapping((P(FEC),), 16, extra=(passed, dropped)))
    assert [mapping.extra for mapping in up.take(LabelMapping)] == [(passed,)]
    down.map(FEC, 16)
    assert [mapping.extra for mapping in up.take(LabelMapping)] == [()]


def test_end_of_lib_follows_the_last_label_for_a_peer_that_can_take_it():
    rig = Rig()
    rig.route(FEC, LOCAL)
    modern, plain = rig.peer(20), rig.peer(21, capabilities=())
    mapping, end = modern.take(LabelMapping, Notification)
    assert (mapping.fecs, end.status, end.fecs) == ((P(FEC),), Status.END_OF_LIB, (Wildcard(4),))
    assert not plain.statuses()

    assert not modern.view.end_of_lib
    modern.send(Notification(Status.END_OF_LIB, fecs=(Wildcard(4),)))
    assert modern.view.end_of_lib


def test_capabilities_come_and_go_during_a_session():
    peer = Rig().peer(20, capabilities=(TlvType.TYPED_WILDCARD_CAPABILITY,))
    peer.send(
        Capability(
            (TlvType.UNRECOGNIZED_NOTIFICATION_CAPABILITY,), (TlvType.TYPED_WILDCARD_CAPABILITY,)
        )
    )
    assert peer.view.capabilities == ["unrecognized-notification"]


def test_a_peer_over_its_message_rate_is_read_more_slowly_and_loses_nothing():
    rig = Rig(limits={"message_rate": 100})
    rig.wait(5)
    peer, other = rig.peer(20), rig.peer(21)
    rig.actions.clear()
    for _ in range(3):
        peer.send(*[KeepAlive()] * 100)
    peer.keeps_alive = False

    def reading():
        return [(a.connection, a.reading) for a in rig.actions if isinstance(a, SetReading)]

    rig.wait(1.9)
    assert set(reading()) == {(peer.connection, False)}
    rig.wait(0.2)
    assert reading()[-1] == (peer.connection, True)
    assert peer.up
    assert other.up


def test_a_peer_that_pauses_hears_only_the_last_of_many_changes():
    rig = Rig()
    slow, other = rig.peer(20), rig.peer(21)
    slow.take()
    rig.speaker.set_blocked(slow.connection, True, rig.now)
    for route in [LOCAL, None, OUTSIDE] * 50:
        rig.route(FEC, route)
    assert (slow.inbox, len(other.take(LabelMapping))) == ([], 100)
    rig.speaker.set_blocked(slow.connection, False, rig.now)
    rig.settle()
    assert kinds(slow) == [LabelMapping]
    assert slow.labels == other.labels


def test_a_peer_that_stops_reading_is_dropped_after_the_keepalive_time():
    rig = Rig()
    deaf, other = rig.peer(20), rig.peer(21)
    rig.speaker.set_blocked(deaf.connection, True, rig.now)
    rig.wait(31)
    assert (deaf.view.reason, other.up) == ("it has stopped reading", True)
    assert rig.counters["sessions_stalled"] == 1


def test_a_peer_that_asks_and_never_reads_cannot_pile_up_answers(monkeypatch):
    monkeypatch.setattr("hlsp.ldp.session.MOST_UNSENT", 250)
    rig = Rig()
    deaf = rig.peer(20)
    rig.speaker.set_blocked(deaf.connection, True, rig.now)
    for _ in range(3):
        deaf.send(*[LabelWithdraw((P(FEC),)), LabelRequest((P(FEC),))] * 50)
    assert deaf.view.reason == "it has stopped reading"
