"""Builds capture files, and has tshark read them."""

import struct
import subprocess

from hlsp.ipv4 import Datagram
from tests.rsvp.wire.samples import A, B

ETHERNET, RAW_IP = 1, 101


def rsvp_packet(data):
    return Datagram(A, B, 46, data, router_alert=True).encode()


def pcap(frames, link_type=RAW_IP, order="<", magic=0xA1B2C3D4):
    head = struct.pack(f"{order}IHH4I", magic, 2, 4, 0, 0, 0xFFFF, link_type)
    return head + b"".join(struct.pack(f"{order}4I", 1, 500, len(f), len(f)) + f for f in frames)


def pcapng(frames, link_type=RAW_IP, order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    return b"".join(
        [
            block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
            block(1, struct.pack(f"{order}HHIHHB3x", link_type, 0, 0, 9, 1, 3)),  # milliseconds
            *(block(6, struct.pack(f"{order}5I", 0, 0, 1500, len(f), len(f)) + f) for f in frames),
        ]
    )


def tshark(capture, *fields):
    """For each frame, each field's values."""
    command = ["tshark", "-n", "-r", "-", "-T", "fields"]
    command += ["-o", "udp.check_checksum:TRUE", "-o", "ip.check_checksum:TRUE"]
    command += [f"-e{field}" for field in fields]
    lines = subprocess.run(command, input=capture, capture_output=True, check=True).stdout.decode()
    return [
        [cell.split(",") if cell else [] for cell in row.split("\t")] for row in lines.splitlines()
    ]
