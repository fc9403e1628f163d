"""Seeded faults, some of them struck while messages are on their way."""

import logging

import networkx
import pytest

from hlsp.mpls.entries import Owner
from hlsp.net import Prefix
from tests.ldp.network import Network

LINKS = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]
SHORT_TIMES = {"graceful_restart": {"reconnect_time": 20, "recovery_time": 30}}
RELOADS = [
    *({"control": control} for control in ("ordered", "independent")),
    *({"egress_label": null} for null in ("implicit-null", "explicit-null")),
    *({key: on} for key in ("longest_match", "advertise", "accept") for on in (True, False)),
    *({"password": password} for password in (None, "secret")),
    *({"limits": {"fecs": most}} for most in (4, 1000)),
]
MENDED = {"longest_match": True, "advertise": True, "accept": True, "password": None, "limits": {}}


def strike(network):
    choose = network.random.choice
    router, link = choose(list(network.routers.values())), choose(network.links)
    match choose(["loss", "cut", "silence", "kill", "restart", "stop", "reload", "interface"]):
        case "loss":
            network.loss = choose([0, 0.3, 0.8])
        case "cut":
            network.set_link(link, up=link in network.down)
        case "silence":
            network.silent ^= {link}
        case "reload":
            router.configure(**choose(RELOADS))
        case "interface":
            router.disabled ^= {choose(list(router.interfaces))}
            router.configure()
        case _ if router.speaker is None:
            router.saved = choose([router.saved, router.saved, None])
            router.start()
        case "stop":
            router.stop()
        case fault:
            router.kill()
            if fault == "restart":
                router.start()


def mend(network):
    """All but the links that are cut."""
    network.loss, network.silent = 0, set()
    for router in network.routers.values():
        router.disabled = set()
        router.configure(**MENDED)
        if router.speaker is None:
            router.start()


def check_converged(network):
    graph = network.graph(network.down)
    for a, router in network.routers.items():
        peers = router.speaker.peers.by_id.values()
        assert {p.id.lsr_id for p in peers if p.advertiser} == {network[b].id for b in graph[a]}
        for peer in peers:
            assert peer.remote.labels == network.by_id[peer.id.lsr_id].speaker.bindings.local.bound
        for z, egress in network.routers.items():
            for fec in (Prefix.of(egress.id), egress.service):
                if not networkx.has_path(graph, a, z):
                    assert fec not in router.speaker.bindings.fecs()
                elif a != z:
                    entry = router.tables.labels[router.speaker.bindings.local.bound[fec]]
                    route = router.routes[fec if fec in router.routes else fec.shortened(28)]
                    assert tuple(nhlfe.link for nhlfe in entry.nhlfes) == route.next_hops
                    assert z in graph[a] or network.follow(a, fec) == {z}
        assert (router.tables.labels, router.tables.prefixes) == (router.lfib.ilm, router.lfib.ftn)
        assert router.lfib.labels.owners == dict.fromkeys(router.lfib.ilm, Owner.LDP)


@pytest.mark.parametrize("seed", range(4))
def test_a_thousand_faults_converge_and_leak_nothing(seed, caplog):
    caplog.set_level(logging.ERROR)
    network = Network(LINKS, seed, **SHORT_TIMES)
    for _ in range(25):
        for _ in range(10):
            if pause := network.random.choice([0, 0, 0.3, 2, 20]):
                network.run(pause)
            strike(network)
            for _ in range(network.random.randrange(4)):
                network.step()
        mend(network)
        network.run(70)
        check_converged(network)

    for router in network.routers.values():
        router.configure(originate=False)
    network.run(1)
    for router in network.routers.values():
        assert router.tables.labels == router.tables.prefixes == router.lfib.labels.owners == {}
        assert not router.speaker.bindings.fecs()
        assert len(router.ends) == len(router.speaker.peers.by_id)
