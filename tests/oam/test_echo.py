import pytest

from hlsp.oam.wire.downstream import Downstream
from hlsp.oam.wire.echo import PORT, Echo, ntp_time
from hlsp.oam.wire.tlv import EchoError
from hlsp.udp import UdpPacket
from tests.decode.writing import pcap, tshark
from tests.oam.samples import CHANGES, ECHOES, LABELS, B

HEADER = "0001 0001 01 02 00 00 00000001 00000002" + "00" * 16


@pytest.mark.parametrize("echo", ECHOES)
def test_a_message_comes_back_as_it_was_built(echo):
    assert Echo.decode(echo.encode()) == echo


def test_a_request_has_the_bytes_of_the_diagrams():
    assert ECHOES[0].encode() == bytes.fromhex(
        f"{HEADER} 0001 000c 0001 0005 cb007100 18000000"
        "0014 0018 05dc 01 00 c6336402 c6336402 00 00 0008 0002 0004 000141 00"
    )


def test_fec_changes_have_the_bytes_of_the_diagrams():
    assert Downstream(B, 7, 1500, LABELS, CHANGES).encode() == bytes.fromhex(
        "0014 0048 05dc 02 00 c6336402 00000007 00 00 0038 0002 0008 0001f0 04 000281 03"
        "0003 0004 02 00 00 00"
        "0003 0020 01 01 18 00 c6336402 0003 0014 c6336404 00000001 c6336402 c6336402 00000001"
    )


@pytest.mark.needs("tshark")
def test_tshark_reads_every_message_without_complaint():
    capture = pcap([UdpPacket(B, B + 1, PORT, PORT, echo.encode()).encode() for echo in ECHOES])
    rows = tshark(capture, "mpls_echo.return_code", "_ws.expert")
    assert rows == [[[str(int(echo.return_code))], []] for echo in ECHOES]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0001", "too few"),
        ("0002" + HEADER[4:], "version 2"),
        (f"{HEADER} 0001 0009 00", "TLV 1 claims 9 bytes"),
        (f"{HEADER} 0001 000c 0001 0005 cb007100 21000000", "/33 is not a prefix"),
        (f"{HEADER} 0001 0004 0001 0000", "TLV 1 is malformed"),
        (f"{HEADER} 0014 0004 05dc 09 00", "address type 9"),
    ],
)
def test_a_malformed_message_is_refused_with_its_cause(text, cause):
    with pytest.raises(EchoError, match=cause):
        Echo.decode(bytes.fromhex(text))


def test_timestamps_count_from_1900():
    assert ntp_time(0.5) == 2_208_988_800 << 32 | 1 << 31
