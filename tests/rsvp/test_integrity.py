import hmac
from datetime import UTC, datetime

import pytest

from hlsp.config.keys import IntegrityConfig
from hlsp.config.loader import ConfigError, validate
from hlsp.rsvp import wire as w
from hlsp.rsvp.integrity import OVERHEAD, Authenticator, IntegrityError
from tests.decode.writing import pcap, rsvp_packet, tshark
from tests.rsvp.wire.samples import PATH, RESV, A, B

DATA = PATH.encode()  # its RSVP_HOP is A
NOON = datetime(2030, 1, 1, 12, tzinfo=UTC).timestamp()


def key(id=1, secret="tiger", **keys):
    return {"id": id, "algorithm": "hmac-md5", "secret": secret, **keys}


def router(*keys, time=NOON, **options):
    return Authenticator(IntegrityConfig(key=keys or [key()], **options), lambda: time)


def verdict(receiver, data, source=A, interface="e0"):
    try:
        return receiver.verify(data, source, interface)
    except IntegrityError as error:
        return error.cause.removeprefix("integrity_")


def signed(sender, neighbor=B, interface="e0"):
    return sender.sign(DATA, neighbor, interface)


def integrity(data):
    return w.decode(data).objects[0]


@pytest.mark.parametrize("name", ["md5", "sha1", "sha256"])
def test_the_digest_covers_the_message_with_checksum_and_digest_zeroed(name):
    keys = key(algorithm=f"HMAC-{name}")
    data = signed(router(keys))
    digest = integrity(data).digest
    blank = data[:2] + bytes(2) + data[4:].replace(digest, bytes(len(digest)))
    assert digest == hmac.digest(b"tiger", blank, name)
    assert w.decode(data).objects[1:] == PATH.objects
    assert len(data) <= len(DATA) + OVERHEAD
    assert verdict(router(keys), data) is True


@pytest.mark.needs("tshark")
def test_tshark_reads_a_signed_message():
    capture = pcap([rsvp_packet(signed(router(key(id=0x0102))))])
    rows = tshark(capture, "rsvp.integrity.key_identifier", "_ws.expert")
    assert rows == [[["000000000102"], []]]


def test_unsigned_altered_and_wrongly_keyed_messages_are_discarded():
    assert verdict(router(), DATA) == "missing"
    assert verdict(router(), signed(router())[:-1] + b"\x55") == "wrong"
    assert verdict(router(), signed(router(key(secret="lion")))) == "wrong"


def test_a_neighbour_may_give_the_key_an_id_of_its_own():
    assert verdict(router(), signed(router(key(id=0xC00002010001)))) is True


def test_reordering_is_tolerated_within_the_window_and_replay_never():
    sender, receiver = router(), router(window=3)
    messages = [signed(sender) for _ in range(7)]
    verdicts = [verdict(receiver, messages[n]) for n in (2, 1, 1, 6, 5, 4, 3, 0, 6)]
    assert verdicts == [True, True, "replay", True, True, True, "replay", "replay", "replay"]


def test_another_ip_source_does_not_make_a_replay_new():
    receiver, data = router(), signed(router())
    assert [verdict(receiver, data, source) for source in (A, B)] == [True, "replay"]


def test_sequence_numbers_wrap():
    sender = Authenticator(IntegrityConfig(key=[key()]), lambda: NOON, reserved=2**64 - 2)
    receiver, last, first = router(window=1), signed(sender), signed(sender)
    assert integrity(first).sequence == 0
    assert [verdict(receiver, data) for data in (last, first, last)] == [True, True, "replay"]


def test_a_restarted_sender_is_believed_even_if_its_clock_went_back():
    config, stored, receiver = IntegrityConfig(key=[key()]), [], router(window=1)
    before = Authenticator(config, lambda: NOON, reserve=stored.append)
    assert [verdict(receiver, signed(before)) for _ in range(3)] == [True] * 3
    assert len(stored) == 1
    assert verdict(receiver, signed(router(time=NOON + 1))) is True
    assert verdict(receiver, signed(router(time=NOON - 3600))) == "replay"
    assert verdict(receiver, signed(Authenticator(config, lambda: NOON - 3600, *stored))) is True


def test_each_message_of_a_bundle_is_signed_and_verified():
    receiver = router()
    data = router().sign(w.bundle([DATA, RESV.encode()]), B, "e0")
    assert [verdict(receiver, part) for part in (data, *w.decode(data).bundled)] == [True] * 3


def test_the_key_that_names_a_neighbour_most_narrowly_is_used():
    sender = router(key(1), key(2, interfaces=["e1"]), key(3, neighbors=["192.0.2.2/32"]))
    places = [(A, "e0"), (A, None), (A, "e1"), (B, "e1"), (B, None)]
    assert [integrity(signed(sender, *place)).key_id for place in places] == [1, 1, 2, 3, 3]


def test_a_neighbour_with_no_key_is_left_alone():
    only_e1 = router(key(interfaces=["e1"]))
    assert signed(only_e1) == DATA
    assert verdict(only_e1, DATA) is True


ROLLOVER = key(1, "old", end="2030-01-01T12:10:00Z"), key(2, "new", start="2030-01-01T11:50:00Z")


def test_rollover_loses_nothing_while_the_clocks_differ_by_half_the_overlap():
    ids = []
    for time in range(int(NOON) - 900, int(NOON) + 901, 300):
        data = signed(router(*ROLLOVER, time=time))
        assert all(verdict(router(*ROLLOVER, time=time + d), data) is True for d in (-599, 599))
        ids.append(integrity(data).key_id)
    assert ids == [1, 1, 1, 2, 2, 2, 2]


def test_an_expired_key_is_refused_unless_it_was_the_last(caplog):
    old = signed(router(ROLLOVER[0]))
    assert verdict(router(*ROLLOVER, time=NOON + 601), old) == "wrong"
    last = router(ROLLOVER[0], time=NOON + 601)
    assert [verdict(last, DATA), verdict(last, old)] == ["missing", True]
    assert caplog.messages == ["RSVP key 1 has expired, and is used because no other is valid"]


def test_after_the_handshake_what_was_sent_before_it_is_a_replay():
    sender, receiver = router(), router(challenge=True)
    recorded = signed(sender)
    assert [verdict(receiver, recorded), verdict(receiver, signed(sender))] == ["handshake"] * 2
    (challenge,) = receiver.take_handshakes()
    assert (challenge.neighbor, challenge.interface) == (A, "e0")
    assert verdict(sender, challenge.data, B) is False
    (response,) = sender.take_handshakes()
    verdicts = [verdict(receiver, data) for data in (response.data, response.data, recorded)]
    assert verdicts == [False, "replay", "replay"]
    assert verdict(receiver, signed(sender)) is True

    restarted = router(challenge=True)
    assert [verdict(restarted, data) for data in (recorded, response.data)] == [
        "handshake",
        "replay",
    ]


def test_a_secret_is_never_shown():
    config = IntegrityConfig(key=[key()])
    assert "tiger" not in f"{config!r} {config} {config.model_dump_json()}"
    with pytest.raises(ConfigError, match="algorithm: is missing") as refusal:
        validate({"key": [{"id": 1, "secret": "tiger"}]}, IntegrityConfig, "a.toml")
    assert "tiger" not in str(refusal.value)
