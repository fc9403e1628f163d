"""The [ldp] table. LDP runs once an interface enables it, or a targeted peer is named."""

import re
from collections import Counter
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Self

from msgspec import Struct
from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SecretStr,
    model_validator,
)

from hlsp.config.values import IpAddress, Ipv4, Keyword, Seconds, Section, parse_prefix
from hlsp.net import ADDRESS_BITS, Address, Prefix

_RULE = re.compile(r"(not +)?(\S+)(?: +ge +(\d+))?(?: +le +(\d+))?", re.IGNORECASE)
_MAX_KEY = 80  # TCP_MD5SIG_MAXKEYLEN


class Rule(Struct, frozen=True):
    """Matches `prefix` and what lies beneath it, with a length from `shortest` to `longest`."""

    prefix: Prefix
    shortest: int
    longest: int
    permit: bool

    @classmethod
    def parse(cls, value: object) -> Self:
        match = _RULE.fullmatch(str(value).strip())
        if match is None:
            raise ValueError(f'{value!r} is not a rule; write it like "not 192.0.2.0/24 ge 32"')
        prefix = parse_prefix(match[2])
        bits = ADDRESS_BITS[prefix.version]
        shortest, longest = int(match[3] or prefix.length), int(match[4] or bits)
        if not prefix.length <= shortest <= longest <= bits:
            raise ValueError(f"{value!r} needs {prefix.length} <= ge <= le <= {bits}")
        return cls(prefix, shortest, longest, permit=not match[1])

    def __str__(self) -> str:
        return f"{'' if self.permit else 'not '}{self.prefix} ge {self.shortest} le {self.longest}"


class PrefixList(Struct, frozen=True):
    """Everything, nothing, or rules of which the first that matches decides."""

    rules: tuple[Rule, ...] = ()
    otherwise: bool = False

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, cls):
            return value
        if isinstance(value, bool):
            return cls(otherwise=value)
        if not isinstance(value, list | tuple):
            raise ValueError(f"{value!r} is not true, false or a list of prefixes")
        rules = tuple(map(Rule.parse, value))
        return cls(rules, otherwise=bool(rules) and not any(rule.permit for rule in rules))

    def dump(self) -> bool | list[str]:
        return [str(rule) for rule in self.rules] or self.otherwise

    def permits(self, prefix: Prefix) -> bool:
        for rule in self.rules:
            if rule.shortest <= prefix.length <= rule.longest and rule.prefix.covers(prefix):
                return rule.permit
        return self.otherwise


EVERYTHING = PrefixList(otherwise=True)
NOTHING = PrefixList()


def _check_key(key: SecretStr) -> SecretStr:
    if not 0 < len(key.get_secret_value().encode()) <= _MAX_KEY:
        raise ValueError(f"a TCP MD5 key has 1 to {_MAX_KEY} bytes")
    return key


def _check_unicast(address: Address) -> Address:
    if address.is_multicast or address.is_unspecified or address.is_link_local:
        raise ValueError(f"{address} is not a routable unicast address")
    return address


Prefixes = Annotated[PrefixList, PlainValidator(PrefixList.parse), PlainSerializer(PrefixList.dump)]
Key = Annotated[SecretStr, AfterValidator(_check_key)]
Unicast = Annotated[IpAddress, AfterValidator(_check_unicast)]
HoldTime = Annotated[int, Field(ge=1, lt=0xFFFF, strict=True)]
RestartTime = Annotated[Seconds, Field(le=3600)]
Limit = Annotated[int, Field(ge=1, strict=True)]


class Control(Keyword):
    ORDERED = "ordered"
    INDEPENDENT = "independent"


class NullLabel(Keyword):
    IMPLICIT = "implicit-null"
    EXPLICIT = "explicit-null"


class Family(Keyword):
    IPV4 = "ipv4"
    IPV6 = "ipv6"

    @property
    def version(self) -> int:
        return 4 if self is Family.IPV4 else 6


class GracefulRestart(Section):
    """RFC 3478. The first two times are asked of neighbours; the last two cap what they ask."""

    enabled: bool = True
    reconnect_time: RestartTime = 60
    recovery_time: RestartTime = 120
    max_reconnect_time: RestartTime = 120
    max_recovery_time: RestartTime = 240


class Limits(Section):
    sessions: Limit = 1000
    fecs: Limit = 500_000  # from each neighbour
    message_rate: Limit = 500_000  # a second, on each session
    hello_rate: Limit = 1000  # a second, on each interface


class NeighborConfig(Section):
    """What differs for one neighbour. Its filters apply as well as those of [ldp]."""

    lsr_id: Ipv4
    password: Key | None = None
    ttl_security: bool | None = None
    advertise: Prefixes = EVERYTHING
    accept: Prefixes = EVERYTHING


class LdpConfig(Section):
    longest_match: Prefixes = NOTHING
    control: Control = Control.ORDERED
    egress_label: NullLabel = NullLabel.IMPLICIT
    originate: Prefixes = EVERYTHING
    advertise: Prefixes = EVERYTHING
    accept: Prefixes = EVERYTHING

    families: frozenset[Family] = Field(frozenset({Family.IPV4}), min_length=1)
    transport_address: Unicast | None = None
    transport_address_v6: Unicast | None = None
    transport_preference: Family = Family.IPV6
    targeted: frozenset[Unicast] = frozenset()
    accept_targeted: Prefixes = NOTHING

    hello_hold_time: HoldTime = 15
    targeted_hold_time: HoldTime = 45
    keepalive_time: HoldTime = 60
    password: Key | None = None
    ttl_security: bool = True

    graceful_restart: GracefulRestart = GracefulRestart()
    limits: Limits = Limits()
    neighbor: tuple[NeighborConfig, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.transport_address, IPv6Address):
            raise ValueError("transport_address is for IPv4; use transport_address_v6")
        if isinstance(self.transport_address_v6, IPv4Address):
            raise ValueError("transport_address_v6 is for IPv6; use transport_address")
        if Family.IPV6 in self.families and self.transport_address_v6 is None:
            raise ValueError('the family "ipv6" needs transport_address_v6')
        for address in self.targeted:
            if f"ipv{address.version}" not in self.families:
                raise ValueError(
                    f'targeted peer {address} needs "ipv{address.version}" in families'
                )
        for lsr_id, count in Counter(neighbor.lsr_id for neighbor in self.neighbor).items():
            if count > 1:
                raise ValueError(f"neighbor {lsr_id} is listed {count} times")
        return self

    def transports(self, router_id: IPv4Address, *, on_links: bool) -> dict[int, Address]:
        """Our end of every session, for each IP version that is enabled. None, if LDP is off."""
        if not (on_links or self.targeted or self.accept_targeted != NOTHING):
            return {}
        addresses = {4: self.transport_address or router_id, 6: self.transport_address_v6}
        versions = {family.version for family in self.families}
        return {v: address for v, address in addresses.items() if address and v in versions}

    def for_neighbor(self, lsr_id: IPv4Address) -> NeighborConfig:
        """That neighbour's settings, with the gaps filled from this table."""
        own = next((n for n in self.neighbor if n.lsr_id == lsr_id), NeighborConfig(lsr_id=lsr_id))
        ttl_security = self.ttl_security if own.ttl_security is None else own.ttl_security
        return own.model_copy(
            update={"password": own.password or self.password, "ttl_security": ttl_security}
        )
