"""Meshes of real daemons."""

import json
import subprocess
from contextlib import ExitStack
from itertools import permutations

import pytest

from hlsp.lab.router import HLSP
from hlsp.lab.traffic import STREAM_MARK

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]


@pytest.mark.timeout(300)
def test_seven_edges_reach_one_another_with_no_hlsp_in_the_core():
    command = [*HLSP, "bench", "mesh", "--edges", "7", "--json"]
    report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert (report["pairs_reached"], report["base_lsps"], report["hlsps_at_core"]) == (42, 14, 0)
    assert report["flat_pairs_reached"] == 42
    assert 0 < report["lsps_at_core"] < report["flat_lsps_at_core"]


def test_members_leave_and_join_and_the_others_lose_no_packet(labs):
    lab = labs("mesh", fork=True)
    lab.wait_for_lsps()
    (everyone,) = lab["PE1"].config["mesh"]
    others = ["PE1", "PE3", "PE4", "PE5"]
    leaver = str(lab.address("PE2"))
    fewer = everyone | {"members": [m for m in everyone["members"] if m["router"] != leaver]}

    def change(mesh, order, base_lsps):
        for name in order:
            lab[name].config["mesh"] = [mesh]
            lab[name].reload()
            streams[0].flow(20)

        def settled():
            heads = [lsp for r in lab.routers.values() for lsp in r.lsps("ingress").values()]
            bases = [lsp for lsp in heads if lsp["links"] and not lsp["draining"]]
            moved = all(lsp["state"] == "up" and not lsp["changing"] for lsp in heads)
            return len(bases) == base_lsps and moved

        lab.wait(settled, "every H-LSP to take its new path")

    for pair in permutations(others, 2):
        lab.wait_for_ping(*pair)
    with ExitStack() as running:
        streams = [running.enter_context(lab.stream(*p, rate=200)) for p in permutations(others, 2)]
        change(fewer, [*others, "PE2"], base_lsps=8)
        lab.wait(lambda: not lab["PE2"].lsps("transit"), "the last H-LSP to leave PE2")
        change(everyone, ["PE3", "PE2", "PE5", "PE1", "PE4"], base_lsps=10)
        lab.wait_for_ping("PE2", "PE5")
    assert [stream.lost for stream in streams] == [0] * 12


def test_a_customers_mesh_stands_on_its_carriers(labs):
    lab = labs("carriers-carrier", fork=True)
    lab.wait_for_ping("site1", "site4")
    with lab.tap("PE2-P") as tap, lab.stream("site1", "site4") as stream:
        stream.flow(10)
        assert {len(frame.labels) for frame in tap.frames(containing=STREAM_MARK)} == {4}
    lab.tcp("site1", "site4")
    assert all(name.startswith("carrier/base/") for name in lab["P"].lsps())
    assert all(name.startswith("carrier/") for name in lab["PE2"].lsps())
