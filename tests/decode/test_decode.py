import gzip
import json
import random
import subprocess
import sys
from io import BytesIO

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import GRE, IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinuxV2, Dot1AD, Dot1Q, Ether

from hlsp.decode.dissector import Dissector
from hlsp.decode.files import CaptureError, read_frames
from hlsp.decode.render import as_json, as_text
from hlsp.ipv4 import Datagram
from hlsp.ldp.wire.labels import LabelMapping
from hlsp.ldp.wire.pdu import encode_pdu
from hlsp.ldp.wire.tlv import LdpId
from hlsp.net import Prefix
from hlsp.rsvp import wire as w
from tests.decode.writing import ETHERNET, pcap, pcapng, rsvp_packet, tshark
from tests.rsvp.wire.samples import PATH, RESV, RFC_6107, A, B

PACKET = rsvp_packet(RESV.encode())
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
OUTER_IP = IP(src=str(A), dst=str(B))


def records(capture):
    return list(Dissector().records(read_frames(BytesIO(capture))))


def decoded(capture):
    return [as_json(record) for record in records(capture)]


def hlsp_decode(*words, stdin=b""):
    command = [sys.executable, "-m", "hlsp", "decode", *map(str, words)]
    done = subprocess.run(command, input=stdin, capture_output=True, check=False)
    return done.returncode, done.stdout.decode(), done.stderr.decode()


@pytest.mark.needs("tshark")
def test_types_labels_and_stacks_agree_with_tshark_on_other_routers_traffic(captures):
    paths = sorted(captures.glob("*/*.pcap"))
    assert paths
    for path in paths:
        fields = "rsvp.msg", "ldp.msg.type", "mpls_echo.msg_type"
        fields += "rsvp.label.label", "ldp.msg.tlv.generic.label", "mpls.label"
        theirs = [
            [
                [int(value, 0) for cell in cells for value in cell]
                for cells in (r[:3], r[3:5], r[5:])
            ]
            for r in tshark(path.read_bytes(), *fields)
        ]
        ours = [[[], [], []] for _ in theirs]
        for item in decoded(path.read_bytes()):
            types, labels, stack = ours[item["frame"] - 1]
            types += [] if item["type"] is None else [item["type"]]
            labels += item["labels"]
            stack[:] = [entry["label"] for entry in item["stack"]]
            assert ("error" in item) == (path.name == "tcpdump-rsvp_cap.pcap"), item
        assert ours == theirs, path


@pytest.mark.parametrize(
    ("capture", "time"),
    [
        (pcap([PACKET]), 1.0005),
        (pcap([PACKET], order=">", magic=0xA1B23C4D), 1.0000005),
        (pcapng([PACKET]), 1.5),
        (pcapng([], ETHERNET) + pcapng([PACKET], order=">"), 1.5),
    ],
    ids=["pcap", "nanoseconds", "pcapng", "two sections"],
)
def test_each_file_format_is_read(capture, time):
    (item,) = decoded(capture)
    assert (item["frame"], item["type"], item["labels"]) == (1, 2, [100, 101])
    assert item["time"] == pytest.approx(time, abs=1e-9)


@pytest.mark.parametrize(
    ("link_type", "header", "vlans", "stack"),
    [
        (
            1,
            ETHER / Dot1AD(vlan=5) / Dot1Q(vlan=6) / MPLS(label=17, s=0) / MPLS(label=0),
            [5, 6],
            [17, 0],
        ),
        (1, ETHER / OUTER_IP / UDP(dport=6635) / MPLS(label=17), [], [17]),
        (1, ETHER / OUTER_IP / GRE(key_present=1, proto=0x8847) / MPLS(label=17), [], [17]),
        (276, CookedLinuxV2(proto=0x0800), [], []),
        (9, b"\xff\x03\x02\x81" + bytes(MPLS(label=17)), [], [17]),
        (0, b"\x02\0\0\0", [], []),
    ],
    ids=["VLANs", "UDP", "GRE", "any", "PPP", "loopback"],
)
def test_a_message_is_found_inside_what_carries_it(link_type, header, vlans, stack):
    frame = header + PACKET if isinstance(header, bytes) else bytes(header / PACKET)
    (item,) = decoded(pcap([frame], link_type))
    assert (item["labels"], list(item["vlans"])) == ([100, 101], vlans)
    assert [entry["label"] for entry in item["stack"]] == stack


def test_a_fragmented_bundle_gives_each_message_at_the_frame_that_completes_it():
    pieces = Datagram(A, B, 46, w.bundle([PATH.encode(), RESV.encode()])).fragments(300)
    found = [(item["frame"], item["type"]) for item in decoded(pcap(pieces[::-1]))]
    assert found == [(2, 12), (2, 1), (2, 2)]


def test_rfc_6107_objects_are_read_by_the_rfc():
    capture = pcap([rsvp_packet(w.frame(1, bytes.fromhex(RFC_6107[2][1])))])
    assert decoded(capture)[0]["objects"] == [
        {
            "object": "LSP_TUNNEL_INTERFACE_ID",
            "class": 193,
            "c_type": 4,
            "interface": "192.0.2.1%12",
            "actions": ["private", "bundle"],
            "tlvs": [{"igp_instance": 5}, {"component": 77}],
        }
    ]
    assert as_text(records(capture)[0]).endswith(
        "interface=192.0.2.1%12 actions=[private, bundle] tlvs=[igp_instance=5, component=77]"
    )


def test_a_faulty_object_spoils_no_other_and_a_name_stays_text():
    body = bytes.fromhex("0008 01 07 00000000") + w.SessionAttribute(b"\x1b[2J\n").encode()
    (record,) = records(pcap([rsvp_packet(w.frame(2, body + w.Label(9).encode()))]))
    assert record.labels == [9]
    assert "error: SESSION (C-Type 7) is malformed" in as_text(record)
    assert r'name="\x1b[2J\n"' in as_text(record)


LABELS = list(range(100, 130))
STREAM = b"".join(encode_pdu(LdpId(A), LabelMapping((Prefix.of(B),), n)) for n in LABELS)


def segments(size, first=2**32 - 300, ip=OUTER_IP):
    """The SYN and then the stream, whose sequence numbers wrap."""
    ports = {"sport": 40000, "dport": 646}
    return [bytes(ip / TCP(**ports, seq=first - 1, flags="S"))] + [
        bytes(ip / TCP(**ports, seq=(first + n) % 2**32, flags="A") / STREAM[n : n + size])
        for n in range(0, len(STREAM), size)
    ]


def labels_and_errors(frames):
    found = records(pcap(frames))
    return [n for record in found for n in record.labels], [e for r in found for e in r.errors]


def test_ldp_is_joined_from_segments_that_are_reordered_repeated_and_overlap():
    syn, *rest = segments(25) + segments(90)[1:]
    random.Random(1).shuffle(rest)
    assert labels_and_errors([syn, *rest]) == (LABELS, [])


def test_ldp_is_read_over_ipv6_and_again_when_the_ports_are_used_again():
    ip = IPv6(src="2001:db8::1", dst="2001:db8::2")
    assert labels_and_errors(segments(500, 9000, ip) + segments(500, 5, ip)) == (LABELS * 2, [])


def test_ldp_resumes_after_a_segment_that_the_capture_missed():
    frames = segments(50)  # a PDU has 38 bytes
    del frames[3]
    labels, errors = labels_and_errors(frames)
    assert labels == LABELS[:2] + LABELS[4:]
    assert errors == ["50 bytes of the stream are not in the capture"]


def test_ldp_is_found_in_a_capture_that_starts_and_ends_inside_a_pdu():
    labels, (start, end) = labels_and_errors(segments(50)[2:-1])
    assert labels == LABELS[2:-2]
    assert start.endswith("skipping to the next PDU")
    assert end == "the stream ends 36 bytes into a PDU"


@pytest.mark.parametrize(
    ("capture", "cause"),
    [
        (b"", "is empty"),
        (b"hello, world", "is not a pcap or pcapng file"),
        (pcap([])[:10], "is cut short before its first frame"),
        (pcap([PACKET] * 2)[:-1], "is cut short after frame 1"),
        (pcapng([PACKET] * 2)[:-1], "is cut short after frame 1"),
        (pcap([PACKET]) + b"\xff" * 16, "damaged after frame 1: a record has an impossible length"),
        (pcapng([PACKET])[:-1] + b"\x01", "the two lengths of a block differ"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_with_the_place(capture, cause):
    with pytest.raises(CaptureError, match=cause):
        records(capture)


def test_the_command_prints_what_came_before_the_damage_and_then_fails(tmp_path):
    path = tmp_path / "cut.pcap"
    path.write_bytes(pcap([PACKET] * 2)[:-1])
    status, output, errors = hlsp_decode(path, "--json")
    assert (status, errors) == (1, f"{path}: is cut short after frame 1\n")
    contract = {"frame": 1, "protocol": "rsvp", "type": 2, "labels": [100, 101]}
    assert json.loads(output).items() >= contract.items()


def test_json_has_other_frames_only_with_all_and_input_may_be_compressed():
    capture = gzip.compress(pcap([bytes(ETHER / MPLS(label=17) / OUTER_IP)], ETHERNET))
    assert hlsp_decode("-", "--json", stdin=capture) == (0, "", "")
    assert json.loads(hlsp_decode("-", "--json", "--all", stdin=capture)[1])["protocol"] == "mpls"


def test_a_missing_file_or_unknown_link_type_is_named(tmp_path):
    assert hlsp_decode(tmp_path / "a") == (1, "", f"{tmp_path}/a: No such file or directory\n")
    status, _, errors = hlsp_decode("-", stdin=pcap([PACKET], 105))
    assert (status, errors) == (1, "-: link type 105 is not supported; 1 frames were skipped\n")
