"""Meshes of real daemons."""

from contextlib import ExitStack
from itertools import permutations

import pytest

from hlsp.lab.traffic import STREAM_MARK

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]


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

    with ExitStack() as running:
        streams = [running.enter_context(lab.stream(*p, rate=200)) for p in permutations(others, 2)]
        change(fewer, [*others, "PE2"], base_lsps=8)
        lab.wait(lambda: not lab["PE2"].lsps("transit"), "the last H-LSP to leave PE2")
        change(everyone, ["PE3", "PE2", "PE5", "PE1", "PE4"], base_lsps=10)
        assert len(lab["PE2"].lsps("ingress")) == 2 + 4
    assert [stream.lost for stream in streams] == [0] * 12


def test_base_tunnels_follow_the_ip_routes_where_there_is_no_te_database(labs):
    lab = labs("mesh", fork=True, ted=False, routing="shortest-path")
    lab.wait(lambda: all(r["state"] == "up" for r in lab["PE1"].show("lsp")), "PE1's LSPs")
    with lab.tap("PE1-P1") as tap, lab.stream("PE1", "PE3") as stream:
        stream.flow(10)
        assert {len(frame.labels) for frame in tap.frames(containing=STREAM_MARK)} == {2}


def test_a_customers_mesh_stands_on_its_carriers(labs):
    lab = labs("carriers-carrier", fork=True)
    lab.wait_for_ping("site1", "site4")
    with lab.tap("PE2-P") as tap, lab.stream("site1", "site4") as stream:
        stream.flow(10)
        assert {len(frame.labels) for frame in tap.frames(containing=STREAM_MARK)} == {4}
    lab.tcp("site1", "site4")
    assert all(name.startswith("carrier/base/") for name in lab["P"].lsps())
    assert all(name.startswith("carrier/") for name in lab["PE2"].lsps())
