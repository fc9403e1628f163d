"""The frames that are sent, and the benchmark's own XDP programs."""

from collections.abc import Sequence
from ipaddress import IPv4Address

from hlsp.forwarding.xdp.bpf import Program, ProgramType
from hlsp.forwarding.xdp.build import Build, dataplane
from hlsp.mpls.stack import FIRST_UNRESERVED, Stack

# Frame sizes, without the FCS, in the proportions in which they are sent.
SIZES = {
    "64": (64,),
    "imix": (64, 594, 64, 594, 64, 1500, 64, 594, 64, 64, 594, 64),
    "1500": (1500,),
}

TTL = 255
MARK = b"hlsp"  # ends every frame
SOURCE = IPv4Address("192.0.2.9")
FIRST_DESTINATION = IPv4Address("198.18.0.0")
RING_OUT = 100  # the index of the interface to which the floor redirects

_FUNCTIONS = "bench_floor", "bench_unlabel", "bench_control", "bench_count"


def programs() -> dict[str, Program]:
    functions = dict.fromkeys(_FUNCTIONS, ProgramType.XDP)
    definitions = {
        "RING_OUT": RING_OUT,
        "FIRST_DESTINATION": int(FIRST_DESTINATION),
        "FIRST_LABEL": FIRST_UNRESERVED,
        "MARK": int.from_bytes(MARK),
    }
    return Build(dataplane() / "bench.c", functions, definitions).load()


def build(
    macs: bytes, labels: Stack, size: int, destination: IPv4Address, port: int = 49152
) -> bytes:
    """A UDP frame of `size` bytes. `macs` is the destination and then the source."""
    from scapy.contrib.mpls import MPLS
    from scapy.layers.inet import IP, UDP
    from scapy.layers.l2 import Ether

    frame = Ether(dst=macs[:6].hex(":"), src=macs[6:].hex(":"))
    for depth, label in enumerate(labels, 1):
        frame /= MPLS(label=label, ttl=TTL, s=depth == len(labels))
    frame /= IP(src=str(SOURCE), dst=str(destination), ttl=TTL) / UDP(sport=port, dport=9, chksum=0)
    return bytes(frame / MARK.rjust(size - len(frame), b"\0"))


def with_last_label(frame: bytes, stack: Sequence[int], label: int) -> bytes:
    """scapy takes a millisecond over a frame, and this is done thousands of times."""
    start = 14 + 4 * (len(stack) - 1)
    word = label << 12 | int.from_bytes(frame[start : start + 4]) & 0xFFF
    return frame[:start] + word.to_bytes(4) + frame[start + 4 :]
