"""Seeded random tables and packets, through the real program and through the model."""

import random
from collections import Counter
from ipaddress import ip_address

import pytest

from hlsp.net import Prefix
from tests.forwarding.xdp.model import Model
from tests.forwarding.xdp.rig import ADJACENCIES, EAST, PORT, REDIRECT, frame, ip, pop, send

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

NEIGHBORS = [EAST] * 8 + [each for each in ADJACENCIES if each != PORT]
LABELS = [16, 17, 18, 19, 20, 21, 22, 19_999, 20_000, 1_048_575]


def random_address(chance):
    """From few enough bits that prefixes nest."""
    base, bits = chance.choice([("198.18.0.0", (0, 1, 7, 9, 16)), ("2001:db8::", (0, 5, 64, 90))])
    return ip_address(base) + sum(chance.getrandbits(1) << bit for bit in bits)


def random_send(chance):
    depth = chance.choice([0, 1, 1, 1, 2, 3, 4, 7, 8, 9, 16])
    labels = [chance.getrandbits(20) for _ in range(depth)]
    return send(*labels, to=chance.choice(NEIGHBORS), mtu=chance.choice([0xFFFF] * 5 + [90]))


def random_tables(chance):
    tables = {n: pop() if chance.random() < 0.4 else random_send(chance) for n in LABELS[1:]}
    for _ in range(14):
        address = random_address(chance)
        longest = address.max_prefixlen
        prefix = Prefix.of(address, chance.choice([0, 15, 16, 17, 24, longest - 1, longest]))
        tables[prefix] = chance.choice(["route", "own", *(random_send(chance) for _ in range(6))])
    return tables


def random_packet(chance):
    def ttl():
        return chance.choice([0, 1, 2, 255, *(chance.randrange(256) for _ in range(12))])

    depth = chance.choice([0, 0, 0, 1, 1, 2, 3, 4, 6, 7, 8, 20])
    labels = chance.choices([*LABELS * 3, 0, 0, 0, 2, 2, 1, 3, 7, 7], k=depth)
    stack = [(label, ttl(), chance.randrange(8)) for label in labels]
    size, dscp = chance.choice([0, chance.randrange(80), 1460]), chance.randrange(64)
    return stack, ip(str(random_address(chance)), ttl(), dscp, size, chance.getrandbits(16))


@pytest.mark.parametrize("ttl_model", ["uniform", "pipe"])
@pytest.mark.parametrize("way", ["express", "general"])
def test_the_program_agrees_with_the_model(rig, ttl_model, way):
    chance, seen = random.Random(f"{ttl_model} {way}"), Counter()
    for _ in range(12):
        tables = random_tables(chance)
        model = Model(tables, pipe=ttl_model == "pipe")
        rig.reset(tables, ttl_model=ttl_model)
        if way == "general":
            rig.close_express()
        for _ in range(50):
            stack, packet = random_packet(chance)
            expected = model.forward(stack, packet)
            assert rig.run(frame(stack, packet)) == expected, (tables, stack, packet)
            seen[expected if isinstance(expected, str) else expected[0]] += 1
        labels, prefixes = rig.fib.traffic()
        for key, traffic in (labels | prefixes).items():
            assert traffic.packets == model.packets[key], key
    assert seen[REDIRECT] > 150
    assert len(seen) >= 8, "some outcomes are never tried"


def test_damaged_frames_fare_alike_on_the_express_and_general_ways(rig):
    chance = random.Random(1)
    for _ in range(10):
        rig.reset(random_tables(chance))
        damaged = []
        for _ in range(20):
            whole = frame(*random_packet(chance))
            for _ in range(10):
                data = bytearray(whole[: chance.choice([len(whole), chance.randrange(14, 70)])])
                data[chance.randrange(12, min(len(data), 50))] = chance.getrandbits(8)
                damaged.append(bytes(data))
        outcomes = [rig.run(each) for each in damaged]
        rig.close_express()
        assert [rig.run(each) for each in damaged] == outcomes
