from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from hlsp.cli.lab import app
from hlsp.lab import topology
from hlsp.lab.configs import Configs
from hlsp.lab.graph import draw
from hlsp.lab.layers import layered_lsps
from hlsp.lab.plan import Plan

FIGURE = Path(__file__).parents[2] / "docs" / "figure1.svg"


def layers(source):
    plan = Plan(topology.load(source))
    return {(lsp.stops[0], lsp.name): lsp for lsp in layered_lsps(plan, Configs(plan).all())}


def texts(source):
    svg = ElementTree.fromstring(draw(Plan(topology.load(source))))
    return [element.text for element in svg.findall(".//{*}text")]


def chain(*lsps):
    routers = ["A", "B", "C"]
    return {"version": 1, "routers": routers, "link": [{"between": routers}], "lsp": lsps}


def test_the_readmes_figure_is_current():
    drawn = CliRunner().invoke(app, ["graph", "figure1"]).stdout
    assert drawn == FIGURE.read_text(), "run `hlsp lab graph figure1 -o docs/figure1.svg`"


def test_figure_1_has_the_drafts_levels():
    lsps = layers("figure1")
    assert [
        (lsps["PE1", name].level, lsps["PE1", name].stops) for name in ("U12", "U13", "U16")
    ] == [
        (1, ("PE1", "P1", "P2", "PE2")),
        (2, ("PE1", "PE2", "PE3")),
        (3, ("PE1", "PE3", "PE4", "PE6")),
    ]


def test_a_mesh_on_a_mesh_has_four_levels():
    lsps = layers("carriers-carrier")
    names = "carrier/base/PE2", "carrier/PE3", "blue/base/PE3", "blue/PE4"
    assert [lsps["PE1", name].level for name in names] == [1, 2, 3, 4]
    assert [lsps["PE1", name].explicit for name in names] == [False, True, True, True]


def test_circular_nesting_across_routers_is_still_drawn():
    there = {"name": "X", "from": "A", "to": "C", "path": ["B", "B%2"], "link": {"id": 1}}
    back = {"name": "Y", "from": "B", "to": "C", "path": ["A", "A%1"], "link": {"id": 2}}
    assert {"X", "Y"} <= set(texts(chain(there, back)))


@pytest.mark.parametrize(("bidirectional", "points"), [(False, 1), (True, 2)])
def test_a_bidirectional_lsp_points_both_ways(bidirectional, points):
    lsp = {"name": "X", "from": "A", "to": "C", "bidirectional": bidirectional}
    svg = ElementTree.fromstring(draw(Plan(topology.load(chain(lsp)))))
    shapes = [path.get("d") for path in svg.findall(".//{*}g[{*}title]/{*}path")]
    assert sum(shape.endswith("z") for shape in shapes) == points


def test_a_name_stays_text():
    name = '</text><script a="b">&'
    assert name in texts(chain({"name": name, "from": "A", "to": "C"}))


@pytest.mark.parametrize("name", topology.built_in())
def test_every_built_in_lab_is_drawn_with_all_its_nodes(name):
    assert Plan(topology.load(name)).nodes.keys() <= set(texts(name))
