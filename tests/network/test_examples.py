"""The files in examples/, vagrant/ and systemd/ do what they say."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import pytest

from hlsp.config.router import load_router
from hlsp.lab import registry
from hlsp.lab.namespace import LabError
from hlsp.lab.process import wait_for

ROOT = Path(__file__).parents[2]
UNIT = (ROOT / "systemd/hlsp.service").read_text()
CAPABILITIES = re.search(r"^CapabilityBoundingSet=(.*)", UNIT, re.MULTILINE)[1].split()

in_a_lab = pytest.mark.needs("bcc")


def stacks(lab, link, source, target):
    """The stack of a ping's request on the link, and of its reply."""
    with lab.tap(link) as tap:
        assert lab.ping(source, target, "-p", "c0ffee")
    return [frame.labels for frame in tap.frames(containing=b"\xc0\xff\xee" * 4)]


def test_every_example_has_a_test():
    names = {path.stem for path in ROOT.glob("examples/*")}
    assert names == {"hlsp", "first", "static", "ldp-ospf", "mixed"}  # test_mixed.py has the last


def test_the_example_configuration_is_valid():
    assert [lsp.name for lsp in load_router(ROOT / "examples/hlsp.toml").lsp] == [
        "core",
        "customer",
    ]


@in_a_lab
@pytest.mark.root
@pytest.mark.parametrize(
    ("name", "depths"),
    [
        ("static", [1, 1]),
        pytest.param("ldp-ospf", [1, 0], marks=pytest.mark.needs("frr")),
    ],
)
def test_an_example_lab_joins_its_hosts_by_labels(labs, name, depths):
    lab = labs(ROOT / f"examples/{name}.toml", fork=True)
    lab.wait_for_ping("H1", "H2")
    lab.wait(lambda: [len(stack) for stack in stacks(lab, "A-B", "H1", "H2")] == depths)
    assert lab.tcp("H1", "H2") > 0


def steady(text):
    """Its lines, without what differs from run to run. A label keeps the digit of its router."""
    text = re.sub(r"[\d.]+ ms|\b(id|seq|tunnel|LSP) \d+", "", text)
    text = re.sub(r"\b(\d)\d{4}\b", r"\1", text)
    return {" ".join(line.split()) for line in text.splitlines()} - {""}


@in_a_lab
@pytest.mark.root
@pytest.mark.needs("tcpdump", "traceroute")
def test_the_first_network_goes_as_its_page_says(tmp_path, monkeypatch):
    page, example = (ROOT / "docs/first-network.md").read_text(), ROOT / "examples/first.toml"
    assert example.read_text().partition("\n")[2] in page
    name = f"tmp-first-{os.getpid()}"
    shutil.copy(example, tmp_path / f"{name}.toml")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def follow(command, shown):
        line = re.sub(r"(examples/)?\bfirst\b", name, command)
        done = subprocess.run(line, shell=True, capture_output=True, text=True)
        print(line, done.stdout, done.stderr, sep="\n")
        return not done.returncode and steady(shown) <= steady(done.stdout)

    session = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    try:
        for step in session.split("$ sudo ")[1:]:
            command, _, shown = step.partition("\n")
            wait_for(partial(follow, command, shown), command, timeout=30)  # as a reader pauses
        assert name not in registry.names()
    finally:
        if name in registry.names():
            registry.remove(name)


@pytest.mark.needs("vagrant")
def test_vagrant_accepts_the_vagrantfile(tmp_path):
    variables = {
        "VAGRANT_CWD": ROOT / "vagrant",
        "VAGRANT_HOME": tmp_path / "home",
        "VAGRANT_DOTFILE_PATH": tmp_path / "machines",
        "VAGRANT_CHECKPOINT_DISABLE": "1",  # it would ask its maker for news
    }
    command = ["vagrant", "validate", "--ignore-provider"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert "validated successfully" in done.stdout, done.stderr


@in_a_lab
@pytest.mark.root
def test_the_vagrant_routers_nest_an_lsp_in_a_lab_like_their_network(labs):
    machines = json.loads((ROOT / "vagrant/network.json").read_text())
    links = {link for machine in machines.values() for link in machine["nics"]}
    topology = {
        "version": 1,
        "routers": list(machines),
        "link": [{"between": link.split("-")} for link in links],
        "node": {name: {"router_id": machine["loopback"]} for name, machine in machines.items()},
    }
    lab = labs(topology, start=False, fork=True)
    for name, machine in machines.items():
        for number, (link, address) in enumerate(machine["nics"].items(), 1):
            interface = lab.plan.end(name, link).interface
            lab.namespace(name).ip(
                [
                    f"address flush dev {interface}",
                    f"link set dev {interface} down",
                    f"link set dev {interface} name eth{number} up",
                    f"address add {address}/30 dev eth{number}",
                ]
            )
        places = {key: lab[name].config[key] for key in ("socket", "state_dir")}
        lab[name].config = tomllib.loads((ROOT / f"vagrant/{name}.toml").read_text()) | places
    lab.start()
    lab.wait_for_lsps("east", "west")
    lab.wait(lambda: not lab.exec("pe1", "ping", "-c1", "192.0.2.3", check=False).returncode)
    assert len(stacks(lab, "pe1-p1", "pe1", "pe3")[0]) == 2
    assert lab["p1"].lsps().keys() == {"core-east", "core-west"}
    assert lab.tcp("pe1", "pe3") > 0


@pytest.mark.needs("systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    (unit := tmp_path / "hlsp.service").write_text(UNIT.replace("/usr/local/bin/hlsp", "/bin/true"))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def confined(labs, capabilities):
    """Both protocols between two routers, of which A has only these capabilities."""
    lab = labs(
        {
            "version": 1,
            "routers": ["A", "B"],
            "link": [{"between": ["A", "B"]}],
            "routing": "shortest-path",
            "interface": {"rsvp": True, "ldp": True},
            "config": {"rsvp": {"egress_label": "real"}},
            "lsp": [{"name": "east", "from": "A", "to": "B", "prefixes": ["B"]}],
        },
        start=False,
    )
    lab["B"].fork = True
    bounds = ",".join(["-all", *(f"+{name[4:].lower()}" for name in capabilities)])
    lab["A"].command[4:4] = ["setpriv", "--no-new-privs", f"--bounding-set={bounds}"]
    return lab


@in_a_lab
@pytest.mark.root
@pytest.mark.needs("setpriv")
def test_the_units_capabilities_are_enough(labs, tmp_path, monkeypatch):
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path))
    lab = confined(labs, CAPABILITIES)
    lab["A"].start()  # alone, so that it is the one to compile
    lab["B"].start()
    lab.wait_for_lsps("east")
    lab.wait(lambda: [each["state"] for each in lab["A"].show("ldp neighbors")] == ["operational"])
    lab["A"].restart()
    assert lab["A"].show("status")["services"]["restart"]["adopted"]
    assert len(stacks(lab, "A-B", "A", "B")[0]) == 1
    assert not re.search(r"\b(error|warning)\b", lab["A"].log)
    assert lab["A"].stop() == 0


@in_a_lab
@pytest.mark.root
@pytest.mark.needs("setpriv")
@pytest.mark.parametrize("lacking", CAPABILITIES)
def test_each_of_the_units_capabilities_is_needed_and_its_lack_explained(labs, lacking):
    lab = confined(labs, set(CAPABILITIES) - {lacking})
    with pytest.raises(LabError, match=lacking) as refusal:
        lab["A"].start()
    assert "Traceback" not in refusal.value.args[0]
