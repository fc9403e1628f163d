"""Random faults on a network that uses every kind of link: it converges, and leaks nothing."""

from random import Random

import pytest

from hlsp.lab.simulation import Simulation
from tests.rsvp.networks import leftovers, link, lsp, topology

SEEDS, FAULTS = 10, 100
WIDE = {"bandwidth": "1G"}
TWO_WAY = {"bidirectional": True, "bandwidth": "200M"}
LSPS = [
    link("AC-B", 13, "B C", link={"component": 131, "advertise": True}, **TWO_WAY),
    link("AC-X", 13, "X C", link={"component": 132, "advertise": True}, **TWO_WAY),
    link("CE", 35, "D E", bandwidth="200M"),
    link("EC", 53, "D C"),
    link("CE-segment", 36, "D E", link={"stitching": True}),
    link("EA", 51, "") | {"path": ["EC", "A loose"]},
    link("AE", 15, "AC-B CE", bandwidth="100M"),
    link("BD", 24, "C D", link={"adjacency": True}),
    lsp("deep", "A", "E", "AE", prefixes=["E"], bandwidth="10M", setup_priority=3),
    lsp("standby", "A", "E", standby_for="deep", max_depth=1),
    lsp("stitched", "B", "E", "C CE-segment", prefixes=["E"]),
    lsp("computed", "X", "D", prefixes=["D"], bandwidth="50M"),
    lsp("stepwise", "E", "B", prefixes=["B"], hop_by_hop=True),
]
PAIRS = ["AE", "BE", "XD", "EB"]


class Faults:
    def __init__(self, seed):
        chains = ("A B C D E", WIDE), ("A X C", WIDE), ("A Y E", WIDE | {"metric": 50})
        rsvp = {"hello_interval": 5, "restart_time": 30, "recovery_time": 30}
        self.net = Simulation(topology(*chains, lsps=LSPS, rsvp=rsvp), seed=seed)
        self.net.flooding = True
        self.random = Random(seed)
        self.wanted = {
            name: list(router.config.get("lsp", ())) for name, router in self.net.routers.items()
        }
        self.history = []

    def strike(self):
        kind = self.random.choice(
            [self.lose, self.cut, self.cut, self.restart, self.reload, self.reload]
        )
        self.history.append((round(self.net.now, 3), kind.__name__, kind()))
        self.net.run(self.random.choice([0, 0.002, 0.01, 0.5, 3, 12]))

    def lose(self):
        self.net.loss = self.random.choice([0, 0, 0.1, 0.5])
        self.net.jitter = self.random.choice([0, 0.005, 0.3])
        return self.net.loss, self.net.jitter

    def cut(self):
        name = self.random.choice(list(self.net.plan.links))
        how = self.random.choice(["cut", "silently", "flap", "repair", "repair", "repair all"])
        if how in ("cut", "silently", "flap"):
            self.net.cut(name, silently=how == "silently")
        for each in {"flap": [name], "repair": [name], "repair all": self.net.plan.links}.get(
            how, ()
        ):
            self.net.repair(each)
        return name, how

    def restart(self):
        router = self.random.choice(list(self.net.routers.values()))
        how = (
            self.random.choice(["kill", "stop", "restart", "restart"])
            if router.running
            else "start"
        )
        getattr(router, how)()
        return router.name, how

    def reload(self):
        router = self.net[self.random.choice([name for name, lsps in self.wanted.items() if lsps])]
        lsps = [dict(each) for each in self.wanted[router.name] if self.random.random() < 0.9]
        names = {each["name"] for each in lsps}
        lsps = [each for each in lsps if each.get("standby_for") in (None, *names)]
        for each in lsps:
            if self.random.random() < 0.3:
                each["bandwidth"] = self.random.choice(["1M", "150M", "900M"])
        router.config["lsp"] = lsps
        label = self.random.choice(["real", "implicit-null", "explicit-null"])
        router.config["rsvp"] = router.config["rsvp"] | {"egress_label": label}
        if router.running:
            router.reload()
        return router.name, label, {each["name"]: each.get("bandwidth") for each in lsps}

    def heal(self, lsps):
        net = self.net
        net.loss = net.jitter = 0
        for name in net.plan.links:
            net.repair(name)
        for name, router in net.routers.items():
            router.config["lsp"] = lsps.get(name, [])
            router.reload() if router.running else router.start()

    def unsettled(self):
        rows = self.net.lsps()
        found = {name: row["reason"] or row["warning"] for name, row in rows.items()}
        found |= {pair: "no traffic" for pair in PAIRS if self.net.trace(*pair).end != pair[1]}
        return {name: why for name, why in found.items() if why}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_after_random_faults_the_network_converges_and_leaks_nothing(seed):
    faults = Faults(seed)
    net = faults.net
    for _ in range(FAULTS // 25):
        for _ in range(25):
            faults.strike()
        faults.heal(faults.wanted)
        net.run_until(lambda: not faults.unsettled(), limit=400, step=1)
        assert faults.unsettled() == {}
    net.run(200)
    assert faults.unsettled() == {}

    faults.heal({})
    net.run(200)
    assert {name: held for name, each in net.routers.items() if (held := leftovers(each))} == {}
