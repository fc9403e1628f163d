"""Addresses, prefixes and interfaces: the IP vocabulary that every layer shares."""

from __future__ import annotations

from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_network

from msgspec import Struct

Address = IPv4Address | IPv6Address
InterfaceAddress = IPv4Interface | IPv6Interface

ADDRESS_BITS = {4: 32, 6: 128}


class Prefix(Struct, frozen=True, order=True, gc=False, cache_hash=True):
    """An IP prefix as three integers, since `ipaddress` is too slow for a table of them.

    In sorted order, the prefixes beneath one prefix follow it without a gap.
    """

    version: int
    network: int
    length: int

    @classmethod
    def parse(cls, text: str) -> Prefix:
        network = ip_network(text)
        return cls(network.version, int(network.network_address), network.prefixlen)

    @classmethod
    def of(cls, address: Address, length: int | None = None) -> Prefix:
        """The prefix of that length which holds `address`; by default, the host prefix."""
        host = cls(address.version, int(address), address.max_prefixlen)
        return host if length is None else host.shortened(length)

    @property
    def address(self) -> Address:
        return IPv4Address(self.network) if self.version == 4 else IPv6Address(self.network)

    def shortened(self, length: int) -> Prefix:
        spare = ADDRESS_BITS[self.version] - length
        return Prefix(self.version, self.network >> spare << spare, length)

    def covers(self, other: Prefix) -> bool:
        """Whether `other` is this prefix or lies beneath it."""
        return self.length <= other.length and other.shortened(self.length) == self

    def __contains__(self, address: Address) -> bool:
        return self.covers(Prefix.of(address))

    def __str__(self) -> str:
        return f"{self.address}/{self.length}"


class Interface(Struct, frozen=True):
    """A Linux interface as it is now. It is `up` when it is enabled and has carrier."""

    name: str
    index: int
    up: bool = True
    mtu: int = 1500
    addresses: tuple[InterfaceAddress, ...] = ()
    mac: bytes = b""

    def address_facing(self, neighbor: Address) -> Address | None:
        """Our address on the subnet that holds `neighbor`, if this interface has one."""
        return next((own.ip for own in self.addresses if neighbor in own.network), None)
