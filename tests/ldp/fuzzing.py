"""Whatever one peer says, at any stage of its session, another peer's LSP stands."""

from hlsp.ldp.wire.pdu import encode_message
from hlsp.ldp.wire.session import FaultTolerance, Initialization
from hlsp.ldp.wire.tlv import LdpId
from tests.ldp.rig import DUAL_STACK, ROUTER, Peer, Rig, via
from tests.ldp.wire.vectors import VECTORS

FEC = "192.0.2.1"
HELLO, TARGETED_HELLO, OPENING, OPEN = range(4)


def run(data):
    """The first byte chooses the stage, and the rest are the messages of a PDU."""
    stage, body = int.from_bytes(data[:1]) % 4, data[1:4000]
    rig = Rig(longest_match=True, accept_targeted=True, limits={"fecs": 3}, **DUAL_STACK)
    bystander, rogue = rig.peer(21, "e1"), Peer(rig, 20)
    rig.route(FEC, via(bystander))
    rig.route("0.0.0.0/0", via(rogue))
    rig.route("::/0", via(rogue))
    bystander.map(FEC, 21)
    if stage == OPENING:
        rogue.connect()
    else:
        rogue.open(fault_tolerance=FaultTolerance(1000, 0))

    pdu = b"\x00\x01" + (6 + len(body)).to_bytes(2) + rogue.id.encode() + body
    if stage in (OPENING, OPEN):
        rogue.write(pdu)
    else:
        rig.speaker.receive_hello(None if stage else "e0", rogue.address, pdu, rig.now)
    rogue.says_hello = rogue.keeps_alive = False
    rig.wait(2)
    assert bystander.up
    assert rig.swaps(FEC) == {bystander.link: (21,)}
    for fec in rig.speaker.bindings.fecs():
        rig.binding(str(fec))


def seeds():
    messages = [encode_message(message) for message, _, _ in VECTORS]
    hellos = [message for message in messages if message.startswith(b"\x01\x00")]
    offer = Initialization(LdpId(ROUTER), 30, fault_tolerance=FaultTolerance(1, 1))
    return [
        *(bytes([stage]) + hello for hello in hellos for stage in (HELLO, TARGETED_HELLO)),
        *(bytes([OPEN]) + message for message in messages),
        bytes([OPENING]) + encode_message(offer) + b"".join(messages[3:]),
    ]
