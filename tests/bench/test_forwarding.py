"""The benchmark runs, and its packets arrive: it fails if a hop is lost or a frame is damaged."""

import json
import sys
from xml.etree import ElementTree

import pytest

from hlsp.lab.namespace import run

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

BENCH = sys.executable, "-m", "hlsp", "bench", "forwarding"


def test_every_case_runs_round_the_ring(tmp_path):
    chart = tmp_path / "chart.svg"
    small = "--labels=500", "--prefixes=500", "--rounds=1", "--seconds=0.001"
    report = json.loads(run(*BENCH, *small, "--json", f"--chart={chart}").stdout)
    cases = {case["name"]: case for case in report["cases"]}
    assert {"floor", "swap", "push", "pop_and_swap", "many_labels", "kernel_ipv4"} <= cases.keys()
    assert all(list(case["hops_per_second"]) == ["64", "imix", "1500"] for case in cases.values())
    rates = {name: case["hops_per_second"]["64"] for name, case in cases.items()}
    assert report["swap_to_floor"] == rates["swap"] / rates["floor"]
    assert "swap among 500 labels" in "".join(ElementTree.parse(chart).getroot().itertext())


def test_two_interfaces_count_what_a_router_between_them_forwards(labs):
    swap = {"in_label": 100, "out_labels": [200], "via": "198.19.2.2"}
    topology = {
        "version": 1,
        "routers": ["R", "T"],
        "link": [{"between": ["T", "R"]}, {"between": ["R", "T"]}],
        "node": {"R": {"config": {"static": [swap]}}, "T": {"hlsp": False}},
    }
    lab = labs(topology, fork=True, taps=False)
    out, back = (end.interface for end in lab.plan.node("T").ends)
    mac = lab.exec("R", "cat", "/sys/class/net/to-T/address").stdout.strip()
    ends = f"--send={out}", f"--receive={back}", f"--mac={mac}", "--seconds=0.05", "--json"

    def trials(*options):
        return json.loads(lab.exec("T", *BENCH, *ends, *options).stdout)["trials"]

    assert all(0 < each["received"] <= each["sent"] for each in trials("--label=100"))
    assert trials("--label=101", "--size=64")[0]["received"] == 0
    assert "xdp" not in lab.exec("T", "ip", "link").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--case=swop"], "swop is none of floor, swap"), (["--send=e0"], "go together")],
)
def test_wrong_options_are_explained(options, message):
    refused = run(*BENCH, *options, check=False)
    assert refused.returncode == 2
    assert message in refused.stderr
