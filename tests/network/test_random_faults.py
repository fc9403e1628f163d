"""Real daemons, with RSVP and LDP, under seeded faults: they converge, and leak nothing.

HLSP_FAULT_SEEDS=N runs that many seeds, for a longer hunt.
"""

import copy
import os
import signal
import time
from random import Random

import pytest

from hlsp.client import CommandError
from hlsp.lab.namespace import LabError

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc"), pytest.mark.timeout(300)]

FAULTS = 30
SEEDS = range(int(os.environ.get("HLSP_FAULT_SEEDS", 1)))

RING = """
version = 1
routers = ["A", "B", "C", "D", "E"]
routing = "shortest-path"
interface = { rsvp = true, ldp = true }
link = [{ between = ["A", "B", "C", "D", "E", "A"], bandwidth = "1G" }]
lsp = [
    { name = "AC", from = "A", to = "C", path = ["B", "C"], link.id = 1, bandwidth = "100M" },
    { name = "CA", from = "C", to = "A", path = ["B", "A"], link.id = 2 },
    { name = "CE", from = "C", to = "E", path = ["D", "E"], link.id = 3, bidirectional = true },
    { name = "AE", from = "A", to = "E", path = ["AC", "CE"], prefixes = ["E"] },
    { name = "AD", from = "A", to = "D", path = ["AC", "D"], bandwidth = "10M" },
    { name = "DB", from = "D", to = "B", bandwidth = "50M", prefixes = ["B"] },
    { name = "BE", from = "B", to = "E", link = { address = "203.0.113.1", adjacency = true } },
]

[config]
restart.hold = 8
rsvp = { egress_label = "real", hello_interval = 0.5, refresh_interval = 2, recovery_time = 4 }
ldp = { hello_hold_time = 3, graceful_restart.recovery_time = 4 }

[config.link_policy]
accept_from = ["198.18.0.0/24"]
allow = ["te-link", "adjacency"]
ipv4_pool = "203.0.113.128/25"
"""


class Faults:
    """Each fault is undone when it is next chosen for the same router or link, or by `mend`."""

    def __init__(self, lab, seed):
        self.lab, self.random = lab, Random(seed)
        self.configs = {name: copy.deepcopy(r.config) for name, r in lab.routers.items()}
        self.cut = set()

    def strike(self):
        kind = self.random.choice([self.link, self.link, self.daemon, self.daemon, self.reload])
        print(*kind())
        time.sleep(self.random.choice([0, 0.05, 0.2, 1]))

    def link(self):
        name, silently = self.random.choice(list(self.lab.plan.links)), self.random.random() < 0.3
        if name in self.cut:
            self.lab.repair(name)
        else:
            self.lab.cut(name, silently=silently)
        self.cut ^= {name}
        return name, "repaired" if name not in self.cut else "muted" if silently else "cut"

    def daemon(self):
        router = self._router()
        how = self.random.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGUSR2, signal.SIGTERM])
        at_once = self.random.random() < 0.7
        if router.running:
            assert router.stop(how) == (-how if how == signal.SIGKILL else 0)
            if not at_once:
                return router, how.name
        router.start()
        return router, how.name, "and started"

    def reload(self):
        name = self.random.choice(list(self.configs))
        router, config = self.lab[name], copy.deepcopy(self.configs[name])
        interface = self.random.choice(config["interface"])
        interface[self.random.choice(["rsvp", "ldp"])] = self.random.random() < 0.5
        config["lsp"] = config.get("lsp", [])[: self.random.randint(0, 4)]
        config["rsvp"]["egress_label"] = self.random.choice(["real", "implicit-null"])
        router.config = config
        if router.running:
            router.reload()
        return router, "reloaded", config["interface"], len(config["lsp"])

    def mend(self):
        for name in self.cut:
            self.lab.repair(name)
        for name, router in self.lab.routers.items():
            router.config = self.configs[name]
            router.reload() if router.running else router.start()

    def _router(self):
        return self.random.choice(list(self.lab.routers.values()))


def answers(router, target):
    try:
        return list(router.client.stream("ping", target=target, count=1, timeout=1))[-1]["ok"]
    except CommandError:
        return False


def troubles(lab):
    for name, router in lab.routers.items():
        lsps = router.show("lsp")
        yield from (f"{name}: {e['name']}: {e['reason']}" for e in lsps if e["state"] != "up")
        yield from (f"{name}: stale {entry}" for entry in router.show("lfib", owner="stale"))
        fecs = [str(lab.address(other)) for other in lab.routers if other != name]
        for target in [*fecs, *router.lsps("ingress")]:
            if not answers(router, target):
                yield f"{name}: no answer to a ping of {target}"


def leaks(lab):
    for name, router in lab.routers.items():
        held = [
            link for link in router.show("links") if link["kind"] != "interface" or link["reserved"]
        ]
        yield from (f"{name}: {each}" for each in router.show("lsp") + held)
        yield from (f"{name}: {each}" for each in router.show("lfib") if each["owner"] != "ldp")


def settle(lab, find):
    try:
        lab.wait(lambda: not next(find(lab), None), timeout=90)
    except LabError as error:
        pytest.fail("\n".join([str(error), *find(lab)]))
    assert [router.client.call("verify") for router in lab.routers.values()] == [[]] * 5


@pytest.mark.parametrize("seed", SEEDS)
def test_the_network_converges_with_its_tables_equal_to_the_lfib(labs, seed):
    lab = labs(RING, fork=True)
    settle(lab, troubles)
    faults = Faults(lab, seed)
    for _ in range(FAULTS):
        faults.strike()
    faults.mend()
    settle(lab, troubles)
    lab.wait_for_ping("A", "E")

    for router in lab.routers.values():
        router.config.pop("lsp", None)
        router.reload()
    settle(lab, leaks)
    assert [name for name, router in lab.routers.items() if "internal error" in router.log] == []
