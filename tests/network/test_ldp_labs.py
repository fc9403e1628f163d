"""The built-in labs of RFC 5283, with real OSPF and real packets."""

import pytest

from tests.network.ldp import binding, echo_stacks, local_label, wait_for_lsp

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

PE1 = "192.0.2.1"


@pytest.fixture(scope="module")
def shared(module_labs):
    return module_labs("inter-area", fork=True)


@pytest.fixture
def areas(shared):
    set_longest_match(shared, True, *shared.routers)
    wait_for_lsp(shared, "PE4", "PE1")
    return shared


def set_longest_match(lab, value, *routers):
    for name in routers:
        lab[name].config["ldp"] = {"longest_match": value}
        lab[name].reload()


def stacks_to_pe1(lab):
    return echo_stacks(lab, "PE4", "PE1", "PE4-ABR2", "P2-ABR1", "ABR1-PE1")


@pytest.mark.needs("frr")
class TestInterArea:
    def test_traffic_is_labelled_though_only_aggregates_leave_the_area(self, areas):
        for egress in ("PE2", "PE3"):
            wait_for_lsp(areas, "PE4", egress)
        routes = [binding(areas[name], PE1)["route"] for name in ("PE4", "ABR2", "P2", "ABR1")]
        assert routes == ["192.0.2.0/24", "192.0.2.0/26", "192.0.2.0/26", "192.0.2.1/32"]
        labels = [(local_label(areas[name], PE1),) for name in ("ABR2", "ABR1")]
        assert stacks_to_pe1(areas) == [*labels, ()]

        fecs = {each["fec"] for each in areas["PE4"].show("ldp bindings")}
        assert fecs.isdisjoint(["192.0.2.0/24", "192.0.2.0/26"])
        row = areas.exec("PE4", "hlsp", "show", "ldp", "bindings", PE1).stdout.splitlines()[1]
        assert row.split()[::2][:3] == ["192.0.2.1/32", "192.0.2.0/24", str(labels[0][0])]

    def test_without_longest_match_it_is_not(self, areas):
        set_longest_match(areas, False, *areas.routers)
        areas.wait(lambda: not binding(areas["PE4"], PE1), "the FEC to be withdrawn")
        assert stacks_to_pe1(areas) == [(), (), ()]
        shown = areas.exec("P2", "hlsp", "show", "ldp", "bindings", PE1).stdout
        assert "no exact route, and longest match is off for it" in shown

    def test_a_router_without_the_procedure_ends_the_lsp_and_harms_nothing(self, areas):
        set_longest_match(areas, False, "ABR2")
        areas.wait(lambda: not binding(areas["PE4"], PE1), "the FEC to be withdrawn")
        assert stacks_to_pe1(areas) == [(), (local_label(areas["ABR1"], PE1),), ()]
        wait_for_lsp(areas, "PE1", "PE4")

    def test_equal_cost_paths_carry_on_when_one_is_cut(self, areas):
        def paths():
            return sum(remote["in_use"] for remote in binding(areas["ABR2"], PE1)["remote"])

        areas.wait(lambda: paths() == 2, "both paths")
        label = local_label(areas["ABR2"], PE1)
        areas.cut("ABR2-P1")
        areas.wait(lambda: paths() == 1, "one path")
        assert stacks_to_pe1(areas)[0] == (label,)
        areas.repair("ABR2-P1")

    def test_an_egress_that_fails_is_withdrawn_though_the_aggregate_stays(self, areas):
        wait_for_lsp(areas, "PE4", "PE3")
        areas.cut("ABR1-PE3")
        areas.wait(lambda: not binding(areas["PE4"], "192.0.2.3"), "the FEC to be withdrawn")
        assert not areas["PE4"].show("lfib", prefix="192.0.2.3")
        assert binding(areas["PE4"], PE1)["route"] == "192.0.2.0/24"
        areas.repair("ABR1-PE3")


def test_a_dual_homed_edge_needs_one_route_for_each_link(labs):
    lab = labs("dual-homed", fork=True)

    def in_use(egress):
        shown = binding(lab["LER"], lab.address(egress))
        return [shown["route"] for remote in shown.get("remote", ()) if remote["in_use"]]

    for egress in ("PE1", "PE2"):
        lab.wait(lambda egress=egress: in_use(egress) == ["198.18.0.0/24"] * 2, "both links")
    stacks = echo_stacks(lab, "LER", "PE1", "LER-LSR1", "LER-LSR2")
    first, second = ((local_label(lab[name], lab.address("PE1")),) for name in ("LSR1", "LSR2"))
    assert stacks in ([first, None], [None, second])

    lab.cut("LER-LSR1")
    lab.exec("P", "ip", "route", "replace", lab.address("LER"), "via", lab.address("LSR2", "P"))
    lab.wait(lambda: len(in_use("PE1")) == 1, "one link")
    assert echo_stacks(lab, "LER", "PE1", "LER-LSR2") == [second]
