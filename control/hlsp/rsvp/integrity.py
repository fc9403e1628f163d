"""RSVP cryptographic authentication (RFC 2747), between the codecs and the sockets.

It works on the bytes of whole messages. A Bundle has no INTEGRITY of its own (RFC 2961, 3.1): each
message in it is signed and verified as if it had come alone.
"""

from __future__ import annotations

import hmac
import secrets
import time
from bisect import bisect_left
from collections.abc import Callable
from ipaddress import IPv4Address

from msgspec import Struct, field

from hlsp.config.keys import IntegrityConfig
from hlsp.rsvp.keychain import Key, Keychain
from hlsp.rsvp.wire import Challenge, DecodeError, Integrity, MessageType, RsvpHop, decode, frame
from hlsp.rsvp.wire.base import decode_object
from hlsp.rsvp.wire.message import HEADER, split_bundle, split_objects, trimmed
from hlsp.rsvp.wire.neighbor import HANDSHAKE_FLAG

OVERHEAD = 52  # the most bytes that signing adds to a message
CHALLENGE_INTERVAL = 1.0
MAX_SENDERS = 4096

_DIGEST_OFFSET = 20  # within the INTEGRITY object
_MODULUS = 1 << 64
_TICKS = 1 << 32  # sequence numbers a second, as in an NTP timestamp (3.2)
_LEASE = 60 * _TICKS
_ANY_HANDSHAKE_FLAG = HANDSHAKE_FLAG | 0x01  # Wireshark takes "bit 0" for the low one; peers may


class IntegrityError(DecodeError):
    """The message is to be discarded. `cause` is a short name to count it under."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Handshake(Struct, frozen=True):
    """A Challenge or Response, to be sent as it is."""

    neighbor: IPv4Address
    interface: str | None
    data: bytes


class _Sender(Struct):
    """What is known of one key of one sender."""

    seen: list[int] = field(default_factory=list)  # the latest sequence numbers, in order
    floor: int | None = None  # none up to this one is accepted
    challenge: Challenge | None = None
    challenged_at: float = 0.0

    def admit(self, sequence: int, window: int) -> bool:
        """Whether the number is new. It is read as the nearest to the latest, modulo 2**64."""
        latest = self.seen[-1] if self.seen else sequence
        sequence = latest + (sequence - latest + _MODULUS // 2) % _MODULUS - _MODULUS // 2
        index = bisect_left(self.seen, sequence)
        if self.seen[index : index + 1] == [sequence]:
            return False
        if self.floor is not None and sequence <= self.floor:
            return False
        self.seen.insert(index, sequence)
        if len(self.seen) >= window:
            del self.seen[:-window]
            self.floor = self.seen[0]
        return True


class Authenticator:
    """Signs for, and insists on signatures from, every neighbour that has a key.

    Sequence numbers follow `clock`. So that they also grow when it is set back across a restart,
    `reserve` is told, about once a minute, a number to store and to pass as `reserved` next time.
    """

    def __init__(
        self,
        config: IntegrityConfig,
        clock: Callable[[], float] = time.time,
        reserved: int = 0,
        reserve: Callable[[int], object] = lambda _: None,
    ) -> None:
        self._clock = clock
        self._sequence = self._reserved = reserved
        self._reserve = reserve
        self._senders: dict[tuple[IPv4Address, int], _Sender] = {}
        self._handshakes: list[Handshake] = []
        self.configure(config)

    def configure(self, config: IntegrityConfig) -> None:
        self._config = config
        self._keys = Keychain(config.key)

    def take_handshakes(self) -> list[Handshake]:
        handshakes, self._handshakes = self._handshakes, []
        return handshakes

    def sign(self, data: bytes, neighbor: IPv4Address, interface: str | None) -> bytes:
        """`interface` is None for signalling inside an LSP. With no key, `data` comes back."""
        key = self._keys.signing(neighbor, interface, self._clock()) if self._config.key else None
        return data if key is None else self._signed(data, key)

    def verify(self, data: bytes, source: IPv4Address, interface: str | None) -> bool:
        """True if the message is to be processed, and False if it was part of a handshake.

        `source` is the IP source, which counts only in a message without RSVP_HOP (section 4).
        """
        if not self._config.key:
            return True
        data = trimmed(data)
        if data[1] == MessageType.BUNDLE:
            return True
        objects = split_objects(data)
        hop = next((item for item in objects if item[2] == RsvpHop.class_num), b"")
        neighbor = IPv4Address(hop[4:8]) if len(hop) >= 8 else source
        keys = self._keys.accepted(neighbor, interface, self._clock())
        if not keys:
            return True
        if data[1] == MessageType.INTEGRITY_CHALLENGE:
            self._respond(decode(data).required(Challenge), keys, neighbor, interface)
            return False
        integrity = _authenticate(data, objects, keys)
        sender = self._sender(neighbor, integrity.key_id)
        if data[1] == MessageType.INTEGRITY_RESPONSE:
            _finish_handshake(sender, decode(data).required(Challenge), integrity.sequence)
            return False
        if self._config.challenge and not sender.seen and integrity.flags & _ANY_HANDSHAKE_FLAG:
            self._challenge(sender, integrity.key_id, neighbor, interface)
            raise IntegrityError("integrity_handshake", "the integrity handshake is not complete")
        if not sender.admit(integrity.sequence, self._config.window):
            raise IntegrityError("integrity_replay", "its sequence number is old or was seen")
        return True

    def _signed(self, data: bytes, key: Key) -> bytes:
        first, kind, _, send_ttl, length = HEADER.unpack_from(data)
        if kind == MessageType.BUNDLE:
            body = b"".join([self._signed(part, key) for part in split_bundle(data)])
            return frame(kind, body, first & 0x0F, send_ttl)
        blank = Integrity(key.id, self._next_sequence(), bytes(key.digest_size), HANDSHAKE_FLAG)
        integrity, body = blank.encode(), data[HEADER.size : length]
        unsigned = frame(kind, integrity + body, first & 0x0F, send_ttl)
        digest = key.digest(_without_checksum(unsigned))
        return frame(kind, integrity[:_DIGEST_OFFSET] + digest + body, first & 0x0F, send_ttl)

    def _next_sequence(self) -> int:
        self._sequence = max(self._sequence + 1, int(self._clock() * _TICKS))
        if self._sequence > self._reserved:
            self._reserved = self._sequence + _LEASE
            self._reserve(self._reserved)
        return self._sequence % _MODULUS

    def _sender(self, neighbor: IPv4Address, key_id: int) -> _Sender:
        sender = self._senders.pop((neighbor, key_id), None) or _Sender()
        if len(self._senders) >= MAX_SENDERS:
            del self._senders[next(iter(self._senders))]  # the longest silent
        self._senders[neighbor, key_id] = sender
        return sender

    def _challenge(
        self, sender: _Sender, key_id: int, neighbor: IPv4Address, interface: str | None
    ) -> None:
        now = self._clock()
        if sender.challenge is None or abs(now - sender.challenged_at) >= CHALLENGE_INTERVAL:
            sender.challenge = sender.challenge or Challenge(key_id, secrets.token_bytes(8))
            sender.challenged_at = now
            data = frame(MessageType.INTEGRITY_CHALLENGE, sender.challenge.encode())
            self._handshakes.append(Handshake(neighbor, interface, data))

    def _respond(
        self, challenge: Challenge, keys: list[Key], neighbor: IPv4Address, interface: str | None
    ) -> None:
        key = next((key for key in keys if key.id == challenge.key_id), None)
        if key is None:
            raise IntegrityError("integrity_wrong", f"there is no valid key {challenge.key_id}")
        response = frame(MessageType.INTEGRITY_RESPONSE, challenge.encode())
        self._handshakes.append(Handshake(neighbor, interface, self._signed(response, key)))


def _without_checksum(data: bytes) -> bytes:
    return data[:2] + bytes(2) + data[4:]


def _authenticate(data: bytes, objects: list[bytes], keys: list[Key]) -> Integrity:
    """Every valid key is tried, since other routers make key IDs of their own (2.1)."""
    start = HEADER.size
    for item in objects:
        if item[2] == Integrity.class_num and isinstance(found := decode_object(item), Integrity):
            break
        start += len(item)
    else:
        raise IntegrityError("integrity_missing", "it has no INTEGRITY object")
    start, size = start + _DIGEST_OFFSET, len(found.digest)
    blanked = _without_checksum(data[:start] + bytes(size) + data[start + size :])
    if not any(hmac.compare_digest(key.digest(blanked), found.digest) for key in keys):
        raise IntegrityError("integrity_wrong", f"no valid key fits its digest (ID {found.key_id})")
    return found


def _finish_handshake(sender: _Sender, challenge: Challenge, sequence: int) -> None:
    if challenge != sender.challenge:
        raise IntegrityError("integrity_replay", "it answers no challenge that is open")
    sender.challenge, sender.seen, sender.floor = None, [sequence], sequence
