"""`hlsp demo`, as it is run from a checkout, from a wheel and from git."""

import os
import re
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from hlsp.cli.demo import demo
from hlsp.config.daemon import Dataplane
from hlsp.lab import registry
from hlsp.lab.demo import FIGURE, Crossing, differences
from hlsp.lab.namespace import Namespace
from hlsp.lab.router import HLSP

ROOT = Path(__file__).parents[2]
ROUTERS = "PE1 P1 P2 PE2 P3 PE3 P4 P5 PE4 P6 PE5 P7 P8 PE6"
LINKS = ["-".join(pair) for pair in pairwise(ROUTERS.split())]
STACKS = (
    "(a,a1,a2) (b,a1,a2) (0,a1,a2) (c,0,a2) (0,0,a2) (d,b2) (e,b2) (0,b2) "
    "(f,b1,0) (0,b1,0) (g,0,0) (h,0,0) (0,0,0)"
)

on_xdp = pytest.mark.needs("bcc", "ping")


def shown_stacks(output):
    """Each link's labels, once they are seen to be those of Figure 1."""
    rows = dict(re.findall(r"^(P\w+-P\w+) +\(([\d,]+)\)", output, re.MULTILINE))
    assert list(rows) == LINKS, output
    named = set(zip(re.findall(r"\w+", STACKS), ",".join(rows.values()).split(","), strict=True))
    assert len(named) == len(dict(named)) == len({label for _, label in named})
    assert dict(named)["0"] == "0"
    return rows


def run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def leftovers():
    namespaces = [each.name for each in Namespace.starting_with("hlsp.demo-")]
    return {*namespaces, *(name for name in registry.names() if name.startswith("demo-"))}


@pytest.fixture
def leaves_nothing():
    before = leftovers()
    yield
    assert leftovers() <= before


@on_xdp
@pytest.mark.root
@pytest.mark.needs("tshark")
def test_the_stacks_that_it_shows_are_those_in_its_captures(tmp_path, leaves_nothing):
    rows = shown_stacks(run(*HLSP, "demo", "--pcap", tmp_path / "new"))
    assert sorted(path.stem for path in tmp_path.glob("new/*.pcap")) == sorted(LINKS)
    merged = tmp_path / "all.pcapng"
    run("mergecap", "-Inone", "-w", merged, *(tmp_path / "new" / f"{n}.pcap" for n in LINKS))
    forward = "ip.dst == 198.18.0.14 && (icmp || tcp)"
    fields = "-Tfields", "-eframe.interface_id", "-eip.proto", "-empls.label"
    seen = {
        tuple(line.split())
        for line in run("tshark", "-r", merged, "-Y", forward, *fields).splitlines()
    }
    assert seen == {(str(n), kind, rows[link]) for n, link in enumerate(LINKS) for kind in "16"}


@pytest.mark.guest
def test_the_kernel_back_end_shows_the_same_stacks(capsys, leaves_nothing):
    demo(dataplane=Dataplane.KERNEL)  # a new process would spend long on imports here
    output = capsys.readouterr().out
    assert "with the kernel data plane" in output
    shown_stacks(output)


@on_xdp
@pytest.mark.root
@pytest.mark.parametrize(
    ("how", "step"), [(signal.SIGINT, "Starting"), (signal.SIGTERM, "Building")]
)
def test_an_interruption_leaves_nothing(how, step, leaves_nothing):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*HLSP, "demo"], **pipes) as command:
        next(line for line in command.stdout if step in line)
        command.send_signal(how)
        _, errors = command.communicate()
    assert command.returncode != 0
    assert "Traceback" not in errors


@on_xdp
@pytest.mark.root
def test_an_error_is_explained_and_leaves_nothing(tmp_path, leaves_nothing):
    (tmp_path / "P1-P2.pcap").mkdir()
    done = subprocess.run([*HLSP, "demo", "--pcap", tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        f"cannot write {tmp_path}/P1-P2.pcap: Is a directory\n",
    )


@pytest.mark.parametrize(
    ("stacks", "wrong"),
    [
        ([(16, 17, 18), (19, 17, 18), (0, 17, 18)], []),
        ([(16, 17, 18), (19, 20, 18), (0, 17, 18)], ["P1-P2"]),
        ([(16, 17, 18), (19, 17, 18), (17, 18)], ["P2-PE2"]),
        ([(0, 17, 18), (19, 17, 18), (21, 17, 18)], ["PE1-P1", "P2-PE2"]),
    ],
)
def test_it_notices_stacks_that_are_not_the_figures(stacks, wrong):
    crossings = [Crossing(*row, ()) for row in zip(LINKS, stacks, FIGURE, strict=False)]
    assert differences(crossings) == wrong


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Empty, so that hlsp has only the dependencies that it declares."""
    path = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", "--without-pip", path)
    return path


@on_xdp
@pytest.mark.root
@pytest.mark.needs("git")
@pytest.mark.timeout(600)  # it downloads packages
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_once_installed(source, environment, tmp_path):
    pip = sys.executable, "-m", "pip", "--quiet", "--python", environment / "bin/python"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)  # by way of the sdist
        (requirement,) = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{ROOT.as_uri()}"
    run(*pip, "uninstall", "--yes", "hlsp")
    run(*pip, "install", "--no-compile", requirement)
    variables = os.environ | {"CACHE_DIRECTORY": str(tmp_path)}  # so it must compile its own C
    shown_stacks(run(environment / "bin/hlsp", "demo", cwd=tmp_path, env=variables))
