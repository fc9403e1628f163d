"""Sends on one interface and counts on another, with the router under test between them."""

import ctypes
import errno
import itertools
import os
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address

from msgspec import Struct

from hlsp.bench.forwarding import frames
from hlsp.errors import HlspError
from hlsp.forwarding.xdp import devices
from hlsp.forwarding.xdp.bpf import Program
from hlsp.forwarding.xdp.forwarder import cpu_count
from hlsp.forwarding.xdp.layout import U32
from hlsp.host.interfaces import read_interfaces
from hlsp.mpls.stack import Stack
from hlsp.net import Interface

FLOWS = 96  # so that a NIC spreads them over its queues
LINGER = 0.2  # seconds, for the last frames to arrive

_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_IOVEC, _MMSGHDR = struct.Struct("PN"), struct.Struct("PIPNPNi0PI0P")
_libc = ctypes.CDLL(None, use_errno=True)


class Stream(Struct, frozen=True):
    send: str
    receive: str
    mac: bytes  # the router's, on the link from `send`
    labels: Stack
    destination: IPv4Address


class Outcome(Struct, frozen=True):
    size: str
    sent: int
    received: int
    seconds: float


def run(stream: Stream, sizes: Sequence[str], seconds: float) -> list[Outcome]:
    out, back = _interface(stream.send), _interface(stream.receive)
    counter = frames.programs()["bench_count"]
    arrived = counter.maps()["arrived"]

    def count() -> int:
        return sum(memoryview(arrived.get(U32.pack(0), cpu_count("possible")) or b"").cast("Q"))

    outcomes = []
    with _attached(counter, back), socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sock:
        sock.bind((out.name, 0))
        sock.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
        for size in sizes:
            burst = [
                frames.build(stream.mac + out.mac, stream.labels, n, stream.destination, port)
                for port, n in zip(range(49152, 49152 + FLOWS), itertools.cycle(frames.SIZES[size]))
            ]
            before = count()
            sent, spent = _send(sock, burst, seconds)
            time.sleep(LINGER)
            outcomes.append(Outcome(size, sent, count() - before, spent))
    return outcomes


def _interface(name: str) -> Interface:
    found = next((each for each in read_interfaces().values() if each.name == name), None)
    if found is None or not found.up:
        raise HlspError(f"{name} is {'down' if found else 'not an interface of this machine'}")
    return found


@contextmanager
def _attached(program: Program, interface: Interface) -> Iterator[None]:
    index = interface.index
    for other in devices.attached(index).values():
        raise HlspError(f'{interface.name} cannot count: it has the XDP program "{other.name}"')
    try:
        devices.replace_program(index, mode := devices.Mode.NATIVE, None, program)
    except OSError:
        devices.replace_program(index, mode := devices.Mode.GENERIC, None, program)
    try:
        time.sleep(LINGER)
        for _ in range(100):  # some drivers reset the link
            with suppress(HlspError):
                _interface(interface.name)
                break
            time.sleep(0.1)
        yield
    finally:
        devices.replace_program(index, mode, program, None)


def _send(sock: socket.socket, burst: Sequence[bytes], seconds: float) -> tuple[int, float]:
    """By sendmmsg, which Python lacks. Returns how many frames the driver took, and the time."""
    buffers = [ctypes.create_string_buffer(frame, len(frame)) for frame in burst]
    vectors = ctypes.create_string_buffer(
        b"".join(_IOVEC.pack(ctypes.addressof(each), len(each)) for each in buffers)
    )
    places = (ctypes.addressof(vectors) + n * _IOVEC.size for n in range(len(burst)))
    messages = b"".join(_MMSGHDR.pack(0, 0, place, 1, 0, 0, 0, 0) for place in places)
    headers = ctypes.create_string_buffer(messages)
    sent, began = 0, time.perf_counter()
    while (spent := time.perf_counter() - began) < seconds:
        taken = _libc.sendmmsg(sock.fileno(), headers, len(burst), 0)
        if taken < 0 and (code := ctypes.get_errno()) not in (errno.ENOBUFS, errno.EINTR):
            raise HlspError(f"cannot send on {sock.getsockname()[0]}: {os.strerror(code)}")
        sent += max(taken, 0)
    return sent, spent
