"""The ingress's side of a trace: what to ask at each TTL, given the answers (RFC 8029, 4.6)."""

from __future__ import annotations

from msgspec import Struct
from msgspec.structs import replace

from hlsp.mpls.stack import IMPLICIT_NULL
from hlsp.oam.wire.downstream import ALL_ROUTERS, INTERFACE_REQUESTED, Downstream
from hlsp.oam.wire.echo import REQUEST, VALIDATE_FEC_STACK, Echo, ReturnCode
from hlsp.oam.wire.fec import Fec

MAX_SILENT = 3  # hops in a row

_ONWARD = (ReturnCode.SWITCHED, ReturnCode.FEC_CHANGE, ReturnCode.UPSTREAM_UNKNOWN)


class Leg(Struct, frozen=True):
    """A way that a router says it sends the packet, and the FECs that it is then in."""

    fecs: tuple[Fec, ...]
    downstream: Downstream

    @property
    def known(self) -> bool:
        return self.downstream.address not in ALL_ROUTERS

    @property
    def labels(self) -> list[int]:
        return [each.label for each in self.downstream.labels if each.label != IMPLICIT_NULL]


class Step(Struct, frozen=True):
    """The outcome at one TTL."""

    ttl: int
    reply: Echo | None
    code: int | None
    leg: Leg  # how the packet should have come
    strayed: bool = False  # and it came another way
    onward: tuple[Leg, ...] = ()


def follow(fecs: tuple[Fec, ...], downstream: Downstream) -> Leg | None:
    """Apply the FEC stack changes. None if they make no sense."""
    pushed = False
    for change in downstream.changes:
        if change.push and change.fec is not None:
            fecs, pushed = (change.fec, *fecs), True
        elif pushed or not fecs:
            return None
        else:
            fecs = fecs[1:]
    return Leg(fecs, downstream) if fecs else None


class Trace:
    """Send `request()` with `ttl`, pass the reply or None to `record`, and repeat until `done`."""

    def __init__(self, fec: Fec, first: Downstream) -> None:
        self.ttl = 1
        self.done = False
        self._blind = Leg((fec,), Downstream(ALL_ROUTERS[0]))
        self._legs = [follow((fec,), first) or self._blind]  # of equal cost, and yet to be tried
        self._missed: Leg | None = None
        self._lost = False  # a hop was missed, and so the FEC stack is no longer known (4.8)
        self._silent = 0

    def request(self) -> Echo:
        leg = self._blind if self._lost else self._legs[0]
        downstream = replace(
            leg.downstream, changes=(), flags=INTERFACE_REQUESTED, return_code=0, return_subcode=0
        )
        flags = VALIDATE_FEC_STACK if leg.known else 0
        return Echo(REQUEST, 0, 0, flags, fecs=leg.fecs, downstreams=(downstream,))

    def record(self, reply: Echo | None) -> Step | None:
        """None means that this TTL is to be asked again, differently."""
        leg = self._legs[0]
        if reply is None:
            self._silent += 1
            self.done = self._silent >= MAX_SILENT
            return self._advance(Step(self.ttl, None, None, self._missed or leg))
        self._silent = 0
        code = reply.return_code
        if code == ReturnCode.SEE_MAPPING and reply.downstreams:
            code = reply.downstreams[0].return_code
        if not self._lost and self._asks_again(code):
            return None
        fecs = self._blind.fecs if self._lost else leg.fecs
        onward = tuple(
            follow(fecs, each) or Leg(fecs, each) for each in reply.downstreams if code in _ONWARD
        )
        self.done = code not in _ONWARD
        strayed = self._missed is not None
        return self._advance(Step(self.ttl, reply, code, self._missed or leg, strayed, onward))

    def _asks_again(self, code: int) -> bool:
        leg = self._legs[0]
        if code == ReturnCode.EGRESS and len(leg.fecs) > 1:  # perhaps only of a tunnel
            self._legs = [Leg(leg.fecs[1:], leg.downstream)]
        elif code == ReturnCode.MISMATCH and len(self._legs) > 1:
            del self._legs[0]
        elif code == ReturnCode.MISMATCH:
            self._missed, self._lost = leg, True
        else:
            return False
        return True

    def _advance(self, step: Step) -> Step:
        self.ttl += 1
        self._legs = list(step.onward) or [self._blind]
        self._lost = self._lost or not step.onward
        self._missed = None
        return step
