import pytest

from hlsp.decode.files import read_frames
from hlsp.decode.links import LINK_TYPES, Wrapping
from hlsp.rsvp import wire as w
from hlsp.udp import decode_ip
from tests.decode.writing import pcap, rsvp_packet, tshark
from tests.rsvp.wire.samples import MESSAGES, PATH, RESV, RRO, SENDER, SESSION, A


def captured(path):
    with path.open("rb") as file:
        for frame in read_frames(file):
            _, packet = Wrapping().unwrap(*LINK_TYPES[frame.link_type](frame.data))
            if packet and (ip := decode_ip(packet)).protocol == w.IP_PROTOCOL:
                yield ip.payload


@pytest.mark.parametrize(
    ("name", "count"),
    [("cml-iosv-te-frr-P3-P7", 16), ("peafowl-rsvp", 3), ("tcpdump-pr1265-rsvp_session", 10)],
)
def test_other_routers_messages_encode_back_to_the_same_bytes(captures, name, count):
    messages = list(captured(captures / "rsvp" / f"{name}.pcap"))
    assert len(messages) == count
    assert [w.decode(data).encode() for data in messages] == messages


def test_a_captured_wrong_checksum_is_reported_as_such(captures):
    (data,) = captured(captures / "rsvp" / "tcpdump-rsvp_cap.pcap")
    with pytest.raises(w.ChecksumError, match="0x7d4d, which should be 0x7d62"):
        w.decode(data)


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: str(message.type))
def test_a_message_comes_back_as_it_was_built(message):
    assert w.decode(message.encode()) == message


@pytest.mark.needs("tshark")
def test_tshark_reads_every_message_without_complaint():
    capture = pcap([rsvp_packet(message.encode()) for message in MESSAGES])
    rows = tshark(capture, "rsvp.msg", "rsvp.label.label", "_ws.expert", "_ws.malformed")
    assert [int(row[0][0]) for row in rows] == [message.type for message in MESSAGES]
    assert rows[1][1] == ["100", "101"]
    assert [row[2:] for row in rows] == [[[], []]] * len(MESSAGES)


def test_a_checksum_of_zero_means_that_none_was_sent():
    data = PATH.encode()
    assert w.decode(data[:2] + bytes(2) + data[4:]) == PATH


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x10\x01", "2 bytes are too few"),
        (b"\x20" + PATH.encode()[1:], "version 2"),
        (PATH.encode()[:40], "Path is cut short: 40 bytes of"),
        (w.frame(1, bytes.fromhex("0000 01 07")), "SESSION claims 0 bytes"),
        (w.frame(1, bytes.fromhex("0010 01 07")), "SESSION claims 16 bytes, of 4 left"),
        (w.bundle([w.bundle([PATH.encode()])]), "holds another Bundle"),
        (w.bundle([PATH.encode()[:40]]), "Path is cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_message_is_refused_with_its_cause(data, cause):
    with pytest.raises(w.DecodeError, match=cause):
        w.decode(data)


def test_a_message_too_long_for_its_length_field_is_an_error():
    with pytest.raises(w.EncodeError, match="too long"):
        w.Message(w.MessageType.PATH, (w.UnknownObject(250, 1, bytes(40_000)),) * 2).encode()


def test_objects_are_found_by_class():
    assert PATH.required(w.SenderTemplate) == SENDER
    assert PATH.first(w.FilterSpec) is None
    assert RESV.all(w.Label) == [w.Label(100), w.Label(101)]
    with pytest.raises(w.MissingObjectError, match="Path has no usable STYLE"):
        PATH.required(w.Style)


def test_equal_objects_of_different_messages_share_their_memory():
    assert w.decode(PATH.encode()).first(w.Session) is w.decode(RESV.encode()).first(w.Session)


def flows(*objects):
    descriptors = w.Message(w.MessageType.RESV, objects).flow_descriptors()
    return [(d.filter_spec.lsp_id, d.flowspec.bandwidth, d.label.label) for d in descriptors]


def test_flow_descriptors_share_or_inherit_a_flowspec():
    small, large = (w.Flowspec(w.TokenBucket.of(bits)) for bits in (8, 80))
    one, two, three = ((w.FilterSpec(A, n), w.Label(100 + n)) for n in (1, 2, 3))
    assert flows(small, *one, *two, large, *three) == [(1, 8, 101), (2, 8, 102), (3, 80, 103)]
    assert [descriptor.record_route for descriptor in RESV.flow_descriptors()] == [RRO, None]


def test_one_senders_descriptor_may_be_in_any_order():
    assert flows(w.Label(101), w.FilterSpec(A, 1), w.Flowspec(w.TokenBucket.of(8))) == [(1, 8, 101)]


@pytest.mark.parametrize(
    ("class_num", "rejection", "forwarded"),
    [
        (0, None, False),
        (99, (w.ErrorCode.UNKNOWN_OBJECT_CLASS, 0x6309), False),
        (150, None, False),
        (250, None, True),
        (193, (w.ErrorCode.UNKNOWN_OBJECT_C_TYPE, 0xC109), False),
    ],
)
def test_the_class_number_decides_an_unknown_objects_fate(class_num, rejection, forwarded):
    unknown = w.UnknownObject(class_num, 9, b"abcd")
    message = w.decode(w.Message(w.MessageType.PATH, (SESSION, unknown)).encode())
    assert message.rejection() == rejection
    assert message.forwarded() == (unknown,) * forwarded
