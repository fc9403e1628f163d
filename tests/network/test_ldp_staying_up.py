"""Restarts, reloads and a deaf peer, with real daemons and traffic on an LSP from A to D."""

import os
import random
import signal

import pytest

from tests.network.ldp import binding, echo_stacks, is_recovering, local_label, sessions

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

SERVICE = "203.0.113.1"
CHAIN = """
version = 1
routers = ["A", "B", "C", "D"]
routing = "shortest-path"
interface = { ldp = true }
config = { ldp = { longest_match = true } }
link = [{ between = ["A", "B", "C", "D"] }]
route = [
    { at = "A", to = "203.0.113.0/24", via = "B" },
    { at = "B", to = "203.0.113.0/24", via = "C" },
]
node.D = { addresses = ["203.0.113.1"], config = { ldp = { egress_label = "explicit-null" } } }
"""


@pytest.fixture(scope="module")
def shared(module_labs):
    return module_labs(CHAIN, fork=True)


@pytest.fixture
def lab(shared):
    wait_until_whole(shared)
    yield shared
    assert not any("internal error" in router.log for router in shared.routers.values())


def is_connected(router):
    return len(sessions(router)) == len(router.config["interface"])


def wait_until_whole(lab):
    def settled(router):
        return (
            not is_recovering(router)
            and is_connected(router)
            and all(peer["end_of_lib"] and not peer["restart"] for peer in sessions(router))
            and binding(router, SERVICE).get("in_use")
        )

    lab.wait(lambda: all(map(settled, lab.routers.values())), "every router to settle")


def labels(lab):
    return [local_label(lab[name], SERVICE) for name in "BCD"]


def labelled_throughout(tap, sender):
    return all(frame.labels for frame in tap.frames(sender, b"hlsp stream"))


def test_killing_the_ingress_a_transit_router_or_the_egress_loses_no_packet(lab):
    before = labels(lab)
    with lab.tap("A-B") as first, lab.tap("C-D") as last, lab.stream("A", SERVICE) as stream:
        for name in "ABD":
            lab[name].stop(signal.SIGKILL)
            stream.flow()
            lab[name].start()
            wait_until_whole(lab)
        stream.flow()
    assert stream.lost == 0
    assert labelled_throughout(first, "A")
    assert labelled_throughout(last, "C")
    assert labels(lab) == before


def test_a_reload_loses_no_packet_and_no_session(lab):
    opened = [peer["sessions_opened"] for peer in sessions(lab["B"])]
    with lab.stream("A", SERVICE) as stream:
        lab["B"].config["static"] = [{"in_label": 100}]
        lab["B"].config["ldp"] = {"longest_match": ["203.0.113.0/24"], "control": "independent"}
        lab["B"].reload()
        stream.flow()
        lab["B"].config["ldp"] = {"longest_match": True}
        lab["B"].reload()
        stream.flow()
    assert stream.lost == 0
    assert [peer["sessions_opened"] for peer in sessions(lab["B"])] == opened


def test_a_peer_that_stops_reading_holds_up_no_other(lab):
    count = 8000  # several times what the sockets take, once they are made small
    routes = [f"198.18.{1 + n // 256}.{n % 256} dev out" for n in range(count)]
    lab.exec("A", "sysctl", "net.ipv4.tcp_rmem=4096 8192 8192")
    lab.exec("B", "sysctl", "net.ipv4.tcp_wmem=4096 8192 8192")
    lab["A"].restart()
    wait_until_whole(lab)
    base = sessions(lab["B"])[0]["labels_advertised"]

    def heard(name):
        return sessions(lab[name])[0]["labels_received"] - base

    os.kill(lab["A"].pid, signal.SIGSTOP)
    try:
        lab.namespace("B").ip(["link add out up type bridge", *(f"route add {r}" for r in routes)])
        lab.wait(lambda: heard("C") == count, "C to hear of every route")
        assert sessions(lab["B"])[0]["labels_advertised"] < count
    finally:
        os.kill(lab["A"].pid, signal.SIGCONT)
    lab.wait(lambda: heard("A") == count, "A to catch up")
    lab.exec("B", "ip", "link", "delete", "out")  # which removes its routes in silence
    lab.wait(lambda: heard("A") == heard("C") == 0, "the routes to be withdrawn")


def test_after_random_faults_the_kernels_tables_equal_the_lfib(lab):
    choose = random.Random(1).choice
    for fault in ["kill", "cut", "stop", "reload"] * 2:
        router, link = choose(list(lab.routers.values())), choose(list(lab.plan.links))
        if fault == "cut":
            lab.cut(link)
            lab.wait(lambda end=lab[link[0]]: not is_connected(end), "the session to end")
            lab.repair(link)
        elif fault == "reload":
            for value in (False, True):
                router.config["ldp"] = router.config["ldp"] | {"accept": value}
                router.reload()
        else:
            router.stop(signal.SIGKILL if fault == "kill" else signal.SIGTERM)
            router.start()
    wait_until_whole(lab)
    stacks = echo_stacks(lab, "A", SERVICE, "A-B", "B-C", "C-D")
    assert stacks == [(label,) for label in labels(lab)]
    for router in lab.routers.values():
        assert router.client.call("verify") == []
        assert "stale" not in {entry["owner"] for entry in router.show("lfib")}
