"""Whole speakers, fed a neighbour's messages with damage that the decoders may let through.

HLSP_FAULT_SEEDS=N runs that many seeds, for a longer hunt.
"""

import os
from random import Random

import pytest
from msgspec.structs import replace

from hlsp.ipv4 import Datagram
from hlsp.ldp.wire.pdu import encode_pdu
from hlsp.rsvp import views
from hlsp.rsvp.wire.message import HEADER, decode, split_objects
from tests.fuzz.targets import LDP_MESSAGES, framed_rsvp
from tests.ldp.rig import DUAL_STACK, Peer, Rig, via
from tests.rsvp.networks import link, lsp, network
from tests.rsvp.wire.samples import VECTORS

SEEDS = range(int(os.environ.get("HLSP_FAULT_SEEDS", 2)))
EDGES = [bytes(4), b"\xff" * 4, b"\0\0\0\3", b"\x7f\xc0\0\0", b"\x7f\x80\0\0", b"\xff\x80\0\0"]
LSPS = [
    link("AC", 1, "B C", bidirectional=True, bandwidth="10M", link={"adjacency": True}),
    link("CD", 2, "D", bidirectional=True, link={"advertise": True}),
    link("BD1", 3, "C D", link={"component": 31}),
    link("BD2", 4, "C D", link={"stitching": True}),
    link("DB", 5, "C B"),
    lsp("nested", "A", "D", "AC CD", prefixes=["D"]),
    lsp("stitched", "A", "D", "B BD2"),
    lsp("computed", "D", "A", bandwidth="1M", style="ff"),
]


def scribbled(random, data, start):
    data, at = bytearray(data), random.randrange(start, max(len(data), start + 1))
    word = random.choice([*EDGES, bytes([198, 18, 0, random.randint(1, 4)])])
    if random.random() < 0.5:
        at -= (at - start) % 4
    else:
        word = bytes([random.choice([random.randrange(8), random.randrange(256)])])
    data[at : at + len(word)] = word[: len(data) - at]
    return bytes(data)


def damaged_rsvp(random, data, heard):
    """An object is scribbled on, lost, or joined by another; or the message changes its type."""
    header, objects = bytearray(data[: HEADER.size]), split_objects(data)
    heard += random.sample(objects, 1)
    at, dice = random.randrange(len(objects)), random.random()
    if dice < 0.6:
        objects[at] = scribbled(random, objects[at], 3)
    elif dice < 0.7:
        del objects[at]
    elif dice < 0.9:
        objects.insert(at, random.choice(heard))
    else:
        header[1] = random.randint(1, 7)
    return framed_rsvp(bytes(header) + b"".join(objects))


@pytest.mark.parametrize("seed", SEEDS)
def test_rsvp_survives_damaged_messages_and_then_recovers(seed):
    random, heard = Random(seed), [item.encode() for item, _ in VECTORS]
    settings = {"refresh_interval": 1, "refresh_reduction": seed % 2 == 0}
    net = network(("A B C D", {"bandwidth": "1G"}), lsps=LSPS, seed=seed, rsvp=settings)
    assert net.all_up()

    def damage(_, packet):
        ip = Datagram.decode(packet.data)
        if ip.is_fragment or random.random() < 0.8:
            return packet
        data = random.choice(decode(ip.payload).bundled or [ip.payload])
        return replace(packet, data=replace(ip, payload=damaged_rsvp(random, data, heard)).encode())

    net.watch = damage
    for _ in range(30):
        net.run(1)
        router = random.choice(list(net.routers.values()))
        list(views.lsps(router.speaker)), router.links(), router.speaker.snapshot()
        if random.random() < 0.2:
            random.choice([router.kill, router.stop])()
            router.start()
    net.watch = lambda _, packet: packet
    assert net.run_until(net.all_up, limit=600, step=1), net.lsps()


@pytest.mark.parametrize("seed", SEEDS)
def test_ldp_survives_damaged_messages_and_its_other_session_stays_up(seed):
    random = Random(seed)
    rig = Rig(longest_match=True, transport_preference="ipv4", **DUAL_STACK)
    bystander, peer = rig.peer(20, "e1"), Peer(rig, 21)
    bystander.releases = peer.releases = False
    for prefix in ("0.0.0.0/0", "::/0"):
        rig.route(prefix, via(peer))
    for _ in range(400):
        if not peer.up:
            rig.wait(1)
            peer.open()
        data = encode_pdu(peer.id, random.choice(LDP_MESSAGES))
        peer.write(scribbled(random, data, 10))
        hello = scribbled(random, encode_pdu(peer.id, peer.greeting), 10)
        rig.speaker.receive_hello("e0", peer.address, hello, rig.now)
        rig.settle()
    assert bystander.view.sessions_opened == 1
    assert bystander.up
