"""Echo messages that between them hold every TLV."""

from ipaddress import IPv6Address

from hlsp.mpls.stack import StackEntry
from hlsp.net import Prefix
from hlsp.oam.wire.downstream import Downstream, DownstreamLabel, FecChange, Received
from hlsp.oam.wire.echo import REPLY, REQUEST, Echo
from hlsp.oam.wire.fec import GenericFec, NilFec
from hlsp.oam.wire.tlv import Tlv
from tests.oam.routers import ADDRESSES, INNER, OUTER

B, V6 = ADDRESSES["B"], IPv6Address("2001:db8::1")
LABELS = DownstreamLabel(31, 4), DownstreamLabel(40, 3)
CHANGES = FecChange(False), FecChange(True, OUTER, B)

ECHOES = [
    Echo(
        REQUEST,
        1,
        2,
        1,
        fecs=(INNER,),
        downstreams=(Downstream(B, B, 1500, (DownstreamLabel(20),)),),
    ),
    Echo(
        REQUEST,
        1,
        2,
        fecs=(OUTER, Prefix.of(V6), GenericFec(INNER), NilFec()),
        pad=b"\2abc",
        reply_tos=8,
    ),
    Echo(
        REQUEST, 1, 2, fecs=(INNER,), downstreams=(Downstream(B, 7, 1500, LABELS, detailed=False),)
    ),
    Echo(
        REPLY,
        1,
        2,
        return_code=15,
        downstreams=(Downstream(B, B, 1500, LABELS, CHANGES), Downstream(V6, V6, 1500, LABELS)),
        received=Received(B, B, (StackEntry(20, 0, 1),)),
    ),
    Echo(REPLY, 1, 2, return_code=2, errored=(Tlv(3, b"\1abc"),)),
]
