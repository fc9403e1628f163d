"""`[[static]]`: label and prefix entries that no protocol signals."""

from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from hlsp.config.values import InterfaceName, IpAddress, IpPrefix, Label, Section
from hlsp.mpls.stack import FIRST_UNRESERVED, IMPLICIT_NULL, MAX_DEPTH, Stack
from hlsp.net import Prefix

MAX_NEXT_HOPS = 8


class _Hop(Section):
    out_labels: Annotated[tuple[Label, ...], Field(max_length=MAX_DEPTH)] = ()
    interface: InterfaceName | None = None

    @field_validator("out_labels")
    @classmethod
    def _without_implicit_null(cls, labels: Stack) -> Stack:
        if IMPLICIT_NULL in labels:
            raise ValueError("3 is implicit null, which is never sent; leave it out to pop")
        return labels


class NextHopConfig(_Hop):
    via: IpAddress
    weight: Annotated[int, Field(ge=1, le=255, strict=True)] = 1


class StaticConfig(_Hop):
    in_label: Label | None = None
    prefix: IpPrefix | None = None
    via: IpAddress | None = None
    next_hops: Annotated[tuple[NextHopConfig, ...], Field(max_length=MAX_NEXT_HOPS)] = ()

    @property
    def key(self) -> int | Prefix:
        key = self.prefix or self.in_label
        assert key is not None
        return key

    @property
    def hops(self) -> tuple[NextHopConfig, ...]:
        """The next hops, in whichever form they were written."""
        if self.via is None:
            return self.next_hops
        return (NextHopConfig(via=self.via, interface=self.interface, out_labels=self.out_labels),)

    def __str__(self) -> str:
        return f"label {self.in_label}" if self.prefix is None else f"prefix {self.prefix}"

    @model_validator(mode="after")
    def _is_one_entry(self) -> Self:
        if (self.in_label is None) == (self.prefix is None):
            raise ValueError("give either in_label, to swap or pop, or prefix, to push")
        if self.in_label is not None and self.in_label < FIRST_UNRESERVED:
            raise ValueError(f"in_label: {self.in_label} is reserved; use 16 or above")
        if self.next_hops and (self.via or self.out_labels or self.interface):
            raise ValueError("next_hops: each one has its own via, out_labels and interface")
        if not self.hops and (self.prefix or self.out_labels or self.interface):
            raise ValueError("via: is missing; give the neighbour to send to")
        for hop in self.hops:
            if hop.via.is_multicast or hop.via.is_unspecified or hop.via.is_loopback:
                raise ValueError(f"via: {hop.via} cannot be a neighbour's address")
            if hop.via.version == 6 and hop.via.is_link_local and hop.interface is None:
                raise ValueError(f"interface: is needed, since {hop.via} is link-local")
        return self
