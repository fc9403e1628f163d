"""Messages and their bytes, worked out from the RFCs' diagrams."""

from ipaddress import IPv4Address, IPv6Address

from hlsp.ldp.wire.addresses import AddressMessage, AddressWithdraw
from hlsp.ldp.wire.fec import Wildcard
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.labels import (
    LabelAbort,
    LabelMapping,
    LabelRelease,
    LabelRequest,
    LabelWithdraw,
)
from hlsp.ldp.wire.session import (
    Capability,
    FaultTolerance,
    Initialization,
    KeepAlive,
    Notification,
)
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import F_BIT, U_BIT, LdpId, Tlv, TlvType
from hlsp.net import Prefix

A, B, V6 = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2"), IPv6Address("2001:db8::1")
NET = (Prefix.parse("203.0.113.0/24"),)
NET_TLV = "0100 0007 02 0001 18 cb0071"

VECTORS = [
    (
        Hello(15, gtsm=True, transport_v4=A, sequence=9),
        "0100",
        "0400 0004 000f 2000  0401 0004 c0000201  0402 0004 00000009",
    ),
    (
        Hello(45, targeted=True, request=True, transport_v6=V6, dual_stack=6),
        "0100",
        "0400 0004 002d c000  0403 0010 20010db8000000000000000000000001  8701 0004 60000000",
    ),
    (
        Initialization(
            LdpId(B),
            60,
            fault_tolerance=FaultTolerance(60_000, 1000),
            capabilities=(TlvType.DYNAMIC_CAPABILITY,),
        ),
        "0200",
        "0500 000e 0001 003c 00 00 1000 c0000202 0000"
        "8503 000c 0001 0000 0000ea60 000003e8  8506 0001 80",
    ),
    (KeepAlive(), "0201", ""),
    (
        Capability(
            (TlvType.TYPED_WILDCARD_CAPABILITY,), (TlvType.UNRECOGNIZED_NOTIFICATION_CAPABILITY,)
        ),
        "0202",
        "850b 0001 80  8603 0001 00",
    ),
    (AddressMessage(4, (A, B)), "0300", "0101 000a 0001 c0000201 c0000202"),
    (AddressWithdraw(6, (V6,)), "0301", "0101 0012 0002 20010db8000000000000000000000001"),
    (LabelMapping(NET, 1000), "0400", f"{NET_TLV} 0200 0004 000003e8"),
    (
        LabelMapping((Prefix.parse("2001:db8:8000::/33"),), 2, request_id=7),
        "0400",
        "0100 0009 02 0002 21 20010db880  0200 0004 00000002  0600 0004 00000007",
    ),
    (
        LabelMapping(NET, 3, extra=(Tlv(0x0AAA, b"\x01", U_BIT | F_BIT),)),
        "0400",
        f"{NET_TLV} 0200 0004 00000003  caaa 0001 01",
    ),
    (LabelRequest((Wildcard(6),)), "0401", "0100 0005 05 02 02 0002"),
    (LabelWithdraw((Wildcard(),), 16), "0402", "0100 0001 01  0200 0004 00000010"),
    (
        LabelRelease((Prefix.parse("0.0.0.0/0"),), 16),
        "0403",
        "0100 0004 02000100 0200 0004 00000010",
    ),
    (LabelAbort(NET, request_id=7), "0404", f"{NET_TLV} 0600 0004 00000007"),
    (Notification.of(Status.SHUTDOWN), "0001", "0300 000a 8000000a 00000000 0000"),
    (
        Notification.of(Status.NO_ROUTE, LabelRequest(NET, id=7)),
        "0001",
        "0300 000a 0000000d 00000007 0401",
    ),
    (
        Notification(Status.END_OF_LIB, fecs=(Wildcard(4),)),
        "0001",
        "0300 000a 0000002f 00000000 0000  0100 0005 05 02 02 0001",
    ),
]
