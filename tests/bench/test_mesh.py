"""`hlsp bench mesh`. Expected figures are worked out from the network, not taken from a run."""

import json
import subprocess

import pytest

from hlsp.lab.router import HLSP


def bench(*options):
    command = [*HLSP, "bench", "mesh", *options]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def figures(edges, *options):
    return json.loads(bench("--edges", str(edges), "--json", *options))


@pytest.mark.timeout(300)
@pytest.mark.parametrize("edges", [10, 30])
def test_a_rings_core_grows_with_the_edges_and_a_flat_meshs_with_their_square(edges):
    report, pairs = figures(edges, "--simulate"), edges * (edges - 1)
    assert report["pairs_reached"] == report["flat_pairs_reached"] == pairs
    assert (report["base_lsps"], report["edge_to_edge_lsps"]) == (2 * edges, pairs)
    assert report["hlsps_at_core"] == 0
    # A base tunnel crosses one core router, but for four each way that cross two.
    assert report["lsps_at_core"] == report["labels_at_core"] == 2 * edges + 8
    assert report["flat_lsps_at_core"] > 2 * pairs

    # The cost: a member's H-LSPs cross n * n / 4 base tunnels, and are held at each end of each.
    crossings = edges**3 // 4
    assert report["lsps_at_edges"] == crossings + pairs + 2 * report["base_lsps"]
    assert report["flat_lsps_at_edges"] == 2 * pairs
    assert report["mean_links"] == pytest.approx((2 + 4 / edges) * crossings / pairs)
    assert report["stretch"] == report["mean_links"] / report["flat_mean_links"]
    assert report["messages"] >= 2 * crossings


@pytest.mark.parametrize(("shape", "most_links"), [("hub", "8"), ("tree", "11")])
def test_the_table_sets_the_two_meshes_side_by_side(shape, most_links):
    table = bench("--simulate", "--edges", "8", "--shape", shape)
    rows = [line.rsplit(maxsplit=2) for line in table.splitlines()]
    assert ["ordered pairs reached", "56", "56"] in rows
    assert ["base tunnels", "14", "0"] in rows
    assert ["links in the longest path", most_links, "4"] in rows


@pytest.mark.root
@pytest.mark.needs("bcc")
@pytest.mark.timeout(300)
def test_seven_real_edges_reach_one_another_with_no_hlsp_in_the_core():
    real, simulated = figures(7), figures(7, "--simulate")
    assert (real["pairs_reached"], real["base_lsps"], real["hlsps_at_core"]) == (42, 14, 0)
    for name in (result["name"] for result in real["results"]):
        if "messages" not in name:  # daemons repeat what a neighbour was too early to hear
            assert real[name] == simulated[name], name
