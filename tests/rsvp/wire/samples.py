"""RSVP objects beside their bytes, which are worked out from the RFCs' diagrams."""

import math
from ipaddress import IPv4Address, IPv6Address

from hlsp.rsvp import wire as w

A, B, HOP = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2"), IPv4Address("198.51.100.1")
V6 = IPv6Address("2001:db8::1")
V6_HEX = "20010db8 00000000 00000000 00000001"

SESSION = w.Session(B, 7, A)
SENDER = w.SenderTemplate(A, 3)
BUCKET = w.TokenBucket.of(100_000_000)
BUCKET_HEX = "7f000005 4b3ebc20 44bb8000 4b3ebc20 00000014 000005dc"
ERO = w.ExplicitRoute((w.Ipv4Hop(HOP), w.UnnumberedHop(A, 12), w.Ipv4Hop(B, 24, loose=True)))
RRO = w.RecordRoute((w.Ipv4Hop(HOP, flags=1), w.LabelSubobject(16), w.AttributesSubobject.of(5)))
IF_ID_HOP = w.RsvpHop(A, 9, (w.IfIndex(A, 12), w.IfAddress(HOP)))
LINK = w.Unnumbered(A, 12)

RFC_6107 = [
    (w.LspTunnelInterfaceId(LINK), "000c c1 01 c0000201 0000000c"),
    (w.LspTunnelInterfaceId(LINK, w.Actions(0)), "0010 c1 04 c0000201 0000000c 00000000"),
    (
        w.LspTunnelInterfaceId(
            LINK, w.Actions.PRIVATE | w.Actions.BUNDLE, (w.IgpInstance(5), w.ComponentLink(77))
        ),
        "0020 c1 04 c0000201 0000000c 09000000 0001 0008 00000005 0002 0008 0000004d",
    ),
    (
        w.LspTunnelInterfaceId(HOP, w.Actions.NOT_TE_LINK | w.Actions.ROUTING_ADJACENCY),
        "000c c1 02 c6336401 06000000",
    ),
    (
        w.LspTunnelInterfaceId(HOP, w.Actions.BUNDLE, (w.ComponentLink(B), w.Tlv(99, b"odd"))),
        "001c c1 02 c6336401 08000000 0003 0008 c0000202 0063 0007 6f646400",
    ),
    (
        w.LspTunnelInterfaceId(V6, w.Actions.STITCHING | w.Actions.BUNDLE, (w.ComponentLink(V6),)),
        f"002c c1 03 {V6_HEX} 18000000 0004 0014 {V6_HEX}",
    ),
]

VECTORS = [
    *RFC_6107,
    (SESSION, "0010 01 07 c0000202 0000 0007 c0000201"),
    (w.Ipv4Session(B, 17, 0, 5004), "000c 01 01 c0000202 11 00 138c"),
    (SENDER, "000c 0b 07 c0000201 0000 0003"),
    (SENDER.filter_spec(), "000c 0a 07 c0000201 0000 0003"),
    (w.Ipv4SenderTemplate(A, 80), "000c 0b 01 c0000201 0000 0050"),
    (w.Ipv4FilterSpec(A, 80), "000c 0a 01 c0000201 0000 0050"),
    (w.RsvpHop(HOP, 9), "000c 03 01 c6336401 00000009"),
    (IF_ID_HOP, "0020 03 03 c0000201 00000009 0003 000c c0000201 0000000c 0001 0008 c6336401"),
    (w.RsvpHop(A, 0, (w.IfAddress(V6),)), f"0020 03 03 c0000201 00000000 0002 0014 {V6_HEX}"),
    (w.TimeValues(30_000), "0008 05 01 00007530"),
    (w.Style(w.ReservationStyle.SE), "0008 08 01 00 000012"),
    (w.Style(w.ReservationStyle.FF), "0008 08 01 00 00000a"),
    (w.ResvConfirm(B), "0008 0f 01 c0000202"),
    (
        w.ErrorSpec.of(B, w.Problem.COMPONENT_MISSING, w.ErrorFlags.PATH_STATE_REMOVED),
        "000c 06 01 c0000202 04 26 0010",
    ),
    (
        w.ErrorSpec.of(B, w.Problem.UNKNOWN_INTERFACE_INDEX, if_ids=(w.IfIndex(A, 12),)),
        "0018 06 03 c0000202 00 18 0010 0003 000c c0000201 0000000c",
    ),
    (w.SenderTspec(BUCKET), f"0024 0c 02 00000007 01000006 {BUCKET_HEX}"),
    (w.Flowspec(BUCKET), f"0024 09 02 00000007 05000006 {BUCKET_HEX}"),
    (
        w.Flowspec(BUCKET, w.Service.GUARANTEED, bytes.fromhex("82000002 4b3ebc20 00000000")),
        f"0030 09 02 0000000a 02000009 {BUCKET_HEX} 82000002 4b3ebc20 00000000",
    ),
    (
        w.Adspec(1, math.inf, 0, 1500),
        "0030 0d 02 0000000a 01000008 04000001 00000001 06000001 7f800000"
        "08000001 00000000 0a000001 000005dc 05000000",
    ),
    (w.Label(100_000), "0008 10 01 000186a0"),
    (w.Label(16, generalized=True), "0008 10 02 00000010"),
    (w.UpstreamLabel(17), "0008 23 02 00000011"),
    (w.RecoveryLabel(18), "0008 22 01 00000012"),
    (w.LabelRequest(), "0008 13 01 0000 0800"),
    (w.GeneralizedLabelRequest(), "0008 13 04 01 01 0800"),
    (ERO, "0020 14 01 01 08 c6336401 20 00 04 0c 0000 c0000201 0000000c 81 08 c0000202 18 00"),
    (
        w.ExplicitRoute((w.Ipv6Hop(V6), w.AsHop(64496, True), w.UnknownSubobject(99, b"ab", True))),
        f"0020 14 01 02 14 {V6_HEX} 80 00 a0 04 fbf0 e3 04 6162",
    ),
    (RRO, "001c 15 01 01 08 c6336401 20 01 03 08 01 01 00000010 05 08 0000 04000000"),
    (w.SessionAttribute(b"U16", 5, 4, w.SessionFlags.SE_STYLE), "000c cf 07 05 04 04 03 55313600"),
    (
        w.SessionAttribute(b"blue", affinities=w.Affinities(1, 2, 4)),
        "0018 cf 01 00000001 00000002 00000004 07 07 00 04 626c7565",
    ),
    (w.LspAttributes.of(w.STITCHING_BIT), "000c c5 01 0001 0008 04000000"),
    (w.LspRequiredAttributes.of(0, 33), "0010 43 01 0001 000c 80000000 40000000"),
    (w.Hello(1, 2), "000c 16 01 00000001 00000002"),
    (w.Hello(1, 2, ack=True), "000c 16 02 00000001 00000002"),
    (w.RestartCap(60_000, 1), "000c 83 01 0000ea60 00000001"),
    (w.MessageId(0xABCDEF, 5, w.ACK_DESIRED), "000c 17 01 01 abcdef 00000005"),
    (w.MessageIdAck(0xABCDEF, 5), "000c 18 01 00 abcdef 00000005"),
    (w.MessageIdNack(0xABCDEF, 5), "000c 18 02 00 abcdef 00000005"),
    (w.MessageIdList(0xABCDEF, (5, 6)), "0010 19 01 00 abcdef 00000005 00000006"),
    (
        w.Integrity(1, 2, b"\xee" * 16, 0x80),
        "0024 04 01 80 00 000000000001 0000000000000002" + "ee" * 16,
    ),
    (w.Challenge(1, b"12345678"), "0014 40 01 0000 000000000001 3132333435363738"),
    (w.UnknownObject(250, 9, b"abcd"), "0008 fa 09 61626364"),
]

PATH = w.Message(
    w.MessageType.PATH,
    (
        w.MessageId(1, 2, w.ACK_DESIRED),
        SESSION,
        IF_ID_HOP,
        w.TimeValues(30_000),
        ERO,
        w.LabelRequest(),
        w.SessionAttribute(b"U16", affinities=w.Affinities(1, 2, 4)),
        w.LspAttributes.of(w.STITCHING_BIT),
        SENDER,
        w.SenderTspec(BUCKET),
        w.LspTunnelInterfaceId(LINK),
        w.Adspec().composed(1500, 10**9),
        w.RecordRoute((w.Ipv4Hop(HOP),)),
        w.UpstreamLabel(17),
    ),
)
RESV = w.Message(
    w.MessageType.RESV,
    (
        SESSION,
        w.RsvpHop(HOP),
        w.TimeValues(30_000),
        w.Style(w.ReservationStyle.SE),
        w.Flowspec(BUCKET),
        w.FilterSpec(A, 3),
        w.Label(100),
        RRO,
        w.FilterSpec(A, 4),
        w.Label(101),
    ),
)
MESSAGES = [
    PATH,
    RESV,
    w.Message(w.MessageType.PATH_ERR, (SESSION, w.ErrorSpec.of(B, w.Problem.NO_ROUTE), SENDER)),
    w.Message(w.MessageType.HELLO, (w.Hello(1, 2), w.RestartCap(60_000, 0)), send_ttl=1),
    w.Message(w.MessageType.ACK, (w.MessageIdAck(1, 2), w.MessageIdNack(1, 3))),
    w.Message(w.MessageType.SREFRESH, (w.MessageIdList(1, (2, 3)),), w.REFRESH_REDUCTION),
    w.Message(w.MessageType.BUNDLE, (), 1, bundled=(PATH.encode(), RESV.encode())),
]
