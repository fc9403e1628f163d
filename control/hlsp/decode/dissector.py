"""Finds the RSVP, LDP and LSP ping messages in a series of frames."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from hlsp import udp
from hlsp.decode.files import CaptureError, Frame
from hlsp.decode.links import LINK_TYPES, MPLS, Wrapping
from hlsp.decode.records import Place, Record, echo_records, ldp_records, rsvp_records
from hlsp.decode.stream import LdpStream
from hlsp.ipv4 import Datagram, DatagramError, Reassembler
from hlsp.ipv6 import Datagram6
from hlsp.ldp.wire import pdu
from hlsp.ldp.wire.status import LdpError
from hlsp.net import Address
from hlsp.oam.wire import echo
from hlsp.rsvp.wire import IP_PROTOCOL as RSVP

_TCP, _GRE, _MPLS_IN_IP = 6, 47, 137
_MPLS_IN_UDP_PORT = 6635  # RFC 7510
_TCP_HEADER = struct.Struct("!HHI4xBB")
_SYN = 0x02
_MAX_TUNNELS = 8
_PROTOCOL_NAMES = {1: "ICMP", _TCP: "TCP", udp.PROTOCOL: "UDP", 58: "ICMPv6", 89: "OSPF"}


class Dissector:
    def __init__(self) -> None:
        self.frames = 0
        self.unknown_links: Counter[int] = Counter()  # frames, by link type
        self._fragments = Reassembler(max_datagrams=1024)
        self._streams: dict[tuple[Address, Address, int, int], LdpStream[Place]] = {}

    def records(self, frames: Iterable[Frame]) -> Iterator[Record]:
        """If the file is damaged, all that came before is given, and then its error is raised."""
        try:
            for frame in frames:
                self.frames += 1
                if link := LINK_TYPES.get(frame.link_type):
                    place = Place(frame.number, frame.time, frame.cut, Wrapping())
                    yield from self._wrapped(place, *link(frame.data), _MAX_TUNNELS)
                else:
                    self.unknown_links[frame.link_type] += 1
        except CaptureError:
            yield from self._close_streams()
            raise
        yield from self._close_streams()

    def _close_streams(self) -> Iterator[Record]:
        for stream in self._streams.values():
            yield from ldp_records(stream.close())

    def _wrapped(self, place: Place, ethertype: int, data: bytes, room: int) -> Iterator[Record]:
        try:
            wrapping, packet = place.wrapping.unwrap(ethertype, data)
        except ValueError as error:
            yield Record(place, "mpls", errors=[str(error)])
            return
        place = replace(place, wrapping=wrapping)
        try:
            ip = udp.decode_ip(packet or b"", verify=False)
        except DatagramError:
            yield from _labelled(place, "not IP")
            return
        yield from self._ip(replace(place, source=ip.source, destination=ip.destination), ip, room)

    def _ip(self, place: Place, ip: Datagram | Datagram6, room: int) -> Iterator[Record]:
        if isinstance(ip, Datagram) and ip.is_fragment:
            try:
                whole = self._fragments.add(ip, place.time)
            except DatagramError as error:
                if ip.protocol == RSVP:
                    yield Record(place, "rsvp", errors=[str(error)])
                return
            if whole is None:
                yield from _labelled(place, "fragment")
                return
            ip = whole
        if room and (inner := _tunnelled(ip)):
            yield from self._wrapped(place, *inner, room - 1)
        elif ip.protocol == RSVP:
            yield from rsvp_records(place, ip.payload)
        elif ip.protocol == _TCP and pdu.PORT in _ports(ip):
            yield from self._segment(place, ip)
        elif ip.protocol == udp.PROTOCOL and pdu.PORT in _ports(ip):
            yield from ldp_records(_pdus(place, udp.UdpPacket.of(ip).payload))
        elif ip.protocol == udp.PROTOCOL and echo.PORT in _ports(ip):
            yield from echo_records(place, udp.UdpPacket.of(ip).payload)
        else:
            yield from _labelled(place, _PROTOCOL_NAMES.get(ip.protocol, f"IP {ip.protocol}"))

    def _segment(self, place: Place, ip: Datagram | Datagram6) -> Iterator[Record]:
        if len(ip.payload) < _TCP_HEADER.size:
            return
        source_port, destination_port, sequence, offset, flags = _TCP_HEADER.unpack_from(ip.payload)
        key = ip.source, ip.destination, source_port, destination_port
        stream, data = self._streams.get(key), ip.payload[(offset >> 4) * 4 :]
        if flags & _SYN:
            sequence += 1
            if stream is not None and stream.first != sequence:  # a new session on the same ports
                yield from ldp_records(stream.close())
                stream = None
        if stream is None and (data or flags & _SYN):
            stream = self._streams[key] = LdpStream(sequence)
        if stream is not None and data:
            yield from ldp_records(stream.add(sequence, data, place))
        else:
            yield from _labelled(place, "TCP")


def _labelled(place: Place, payload: str) -> Iterator[Record]:
    if place.wrapping.stack:
        yield Record(place, "mpls", name=payload)


def _ports(ip: Datagram | Datagram6) -> tuple[int, ...]:
    return struct.unpack_from("!HH", ip.payload) if len(ip.payload) >= udp.HEADER.size else ()


def _tunnelled(ip: Datagram | Datagram6) -> tuple[int, bytes] | None:
    if ip.protocol == _MPLS_IN_IP:
        return MPLS, ip.payload
    if ip.protocol == udp.PROTOCOL and _ports(ip)[1:] == (_MPLS_IN_UDP_PORT,):
        return MPLS, ip.payload[udp.HEADER.size :]
    if ip.protocol == _GRE and ip.payload:
        words = 1 + (ip.payload[0] & 0xB0).bit_count()  # checksum, key and sequence number
        return int.from_bytes(ip.payload[2:4]), ip.payload[4 * words :]
    return None


def _pdus(place: Place, data: bytes) -> Iterator[tuple[Place, pdu.Pdu | str]]:
    try:
        while data:
            yield place, pdu.decode_pdu(data)
            data = data[pdu.pdu_size(data) :]
    except LdpError as error:
        yield place, str(error)
