"""What the core asks of the machine. A TCP connection is known by a number."""

from msgspec import Struct
from pydantic import SecretStr

from hlsp.net import Address


class Channel(Struct, frozen=True):
    """Where Hellos go and come from: the routers on an interface, or one targeted address."""

    version: int
    interface: str | None = None
    target: Address | None = None

    def __str__(self) -> str:
        if self.interface is None:
            return f"targeted at {self.target}"
        return f"on {self.interface} (IPv{self.version})"


class SendHello(Struct, frozen=True):
    channel: Channel
    data: bytes


class SetKey(Struct, frozen=True):
    """Sign TCP with that address from now on. Refuse what has not yet been accepted from it."""

    address: Address
    key: SecretStr | None


class Connect(Struct, frozen=True):
    connection: int
    address: Address


class Send(Struct, frozen=True):
    connection: int
    data: bytes


class SetReading(Struct, frozen=True):
    """A connection is not read until this says so."""

    connection: int
    reading: bool


class SetMinimumTtl(Struct, frozen=True):
    connection: int
    ttl: int


class Close(Struct, frozen=True):
    connection: int


Action = SendHello | SetKey | Connect | Send | SetReading | SetMinimumTtl | Close
