"""RSVP-TE and its links, with real daemons, XDP and traffic."""

import json
import signal
import subprocess
from itertools import pairwise

import pytest

from hlsp.bench import failover, rsvp
from hlsp.lab.traffic import STREAM_MARK
from hlsp.rsvp.wire import LspTunnelInterfaceId
from tests.rsvp.networks import link, lsp, topology

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

TWO_WAY = {"bidirectional": True}
QUICK_HELLOS = {"hello_interval": 1}


@pytest.fixture
def build(labs):
    def build(*chains, **keys):
        lab = labs(topology(*chains, **keys), fork=True)
        lab.wait_for_lsps()
        return lab

    return build


def stacks(lab, source, target, *links):
    """The stacks that a stream has on these links, from captured frames."""
    taps = [lab.tap(name) for name in links]
    with lab.stream(source, target) as stream:
        stream.flow(5)
    found = []
    for tap in taps:
        with tap:
            (stack,) = {frame.labels for frame in tap.frames(containing=STREAM_MARK)}
        found.append(stack)
    return found


def five_levels():
    lsps = [link("AB", 1, "B", **TWO_WAY)]
    for number, (near, far) in enumerate(pairwise("BCDE"), 2):
        lsps.append(link(f"A{far}", number, f"A{near} {far}", **TWO_WAY))
    back = lsp("back", "F", "A", "E D C B A", prefixes=["A"])
    return [*lsps, lsp("AF", "A", "F", "AE F", prefixes=["F"]), back]


@pytest.mark.parametrize(
    ("egress_label", "depths"), [("real", [5, 4, 3, 2, 1]), ("implicit-null", [4, 3, 2, 1, 0])]
)
def test_five_levels_carry_tcp(build, egress_label, depths):
    lab = build("A B C D E F", lsps=five_levels(), egress_label=egress_label)
    lab.wait_for_ping("A", "F")
    assert [len(stack) for stack in stacks(lab, "A", "F", *lab.plan.links)] == depths
    lab.tcp("A", "F")
    tree = lab.exec("A", "hlsp", "show", "lsp", "AF").stdout.split("\n\n")[1].splitlines()
    assert [line.strip(" `-").split()[0] for line in tree[:5]] == ["AF", "AE", "AD", "AC", "AB"]
    assert tree[-1].endswith(",".join(map(str, stacks(lab, "A", "F", "A-B")[0])))


@pytest.fixture(scope="module")
def figure1(module_labs):
    config = {"rsvp": {"egress_label": "implicit-null", "ipv6_explicit_null": False} | QUICK_HELLOS}
    lab = module_labs("figure1", fork=True, config=config)
    lab.wait_for_lsps()
    lab.wait_for_ping("PE1", "PE6")
    return lab


def test_figure_1_works_with_implicit_null_at_every_level(figure1):
    found = stacks(figure1, "PE1", "PE6", *figure1.plan.links)
    assert [len(stack) for stack in found] == [3, 3, 2, 2, 1, 2, 2, 1, 2, 1, 1, 1, 0]
    figure1.tcp("PE1", "PE6")
    figure1.tcp("PE6", "PE1", version=6)
    assert set(figure1["P1"].lsps()) == {"U12", "U21"}


def test_a_cut_link_takes_every_level_down_and_its_repair_brings_them_back(figure1):
    figure1.cut("P3-PE3")
    figure1.wait_for_lsps("U23", "U13", "U16", "U61", state="down")
    assert '(LSP "U13") is down' in figure1.lsps()["U16"]["reason"]
    assert not figure1.ping("PE1", "PE6")
    figure1.repair("P3-PE3")
    figure1.wait_for_lsps()
    figure1.wait_for_ping("PE1", "PE6")


def test_restarts_at_every_role_and_a_reload_lose_no_nested_packet(build):
    lsps = [link("AB", 1, "P B", **TWO_WAY), link("BC", 2, "C", **TWO_WAY)]
    lsps += [lsp("nested", "A", "C", "AB BC", prefixes=["C"])]
    lab = build("A P B C", lsps=lsps, rsvp=QUICK_HELLOS)

    def recovered(name):
        return not lab[name].show("status")["services"]["restart"]["recovering"]

    def saved(name):
        path = lab.directory / name / "state" / "rsvp.json"
        return path.exists() and len(json.loads(path.read_text())["state"]["lsps"])

    for name in lab.routers:
        lab.wait(lambda name=name: saved(name) == len(lab[name].lsps()), "the state to be saved")
    before = stacks(lab, "A", "C", *lab.plan.links)
    with lab.stream("A", "C") as stream:
        for name, router in lab.routers.items():
            router.restart()
            assert router.show("status")["services"]["restart"]["adopted"], name
            lab.wait(lambda r=router: len(r.lsps()) > 0, "its neighbours to help")
            stream.flow()
        lab.wait(lambda: all(map(recovered, lab.routers)), "recovery to end", timeout=90)
        lab["A"].config["lsp"].append({"name": "unrelated", "to": str(lab.address("B"))})
        lab["A"].reload()
        lab.wait_for_lsps()
        stream.flow()
    assert (stream.lost, stream.reordered) == (0, 0)
    assert stacks(lab, "A", "C", *lab.plan.links) == before


def test_traffic_survives_the_loss_of_a_bundles_component(build):
    parts = [
        link(f"AC-{via}", 13, f"{via} C", bandwidth=rate, link={"component": number}, **TWO_WAY)
        for via, number, rate in (("B", 131, "100M"), ("X", 132, "50M"))
    ]
    lab = build("A B C", "A X C", lsps=[*parts, lsp("user", "A", "C", "AC-B", prefixes=["C"])])
    inner = lab.lsps()["user"]["out_label"]
    if lab.lsps()["user"]["interface"] == "to-B":
        used, other = "B-C", "X-C"
    else:
        used, other = "X-C", "B-C"
    assert stacks(lab, "A", "C", used)[0][-1] == inner
    with lab.stream("A", "C") as stream:
        lab.cut(used)
        stream.flow()
    assert stacks(lab, "A", "C", other)[0][-1] == inner
    shown = lab.exec("A", "hlsp", "show", "links").stdout.splitlines()
    assert sorted(line.split()[2] for line in shown if "component" in line) == ["down", "up"]


def test_a_stitched_lsp_has_one_label_where_a_nested_one_has_two(build):
    lsps = [link("BD", 1, "C D", **TWO_WAY), link("BD-segment", 2, "C D", link={"stitching": True})]
    lsps += [lsp("nested", "A", "D", "B BD", prefixes=["D"])]
    lsps += [lsp("stitched", "A", "E", "B BD-segment E", prefixes=["E"])]
    lab = build("A B C D E", lsps=lsps)
    assert [len(stack) for stack in stacks(lab, "A", "D", "B-C", "C-D")] == [2, 2]
    assert [len(stack) for stack in stacks(lab, "A", "E", *lab.plan.links)] == [1, 1, 1, 1]


@pytest.mark.parametrize("address", ["203.0.113.1", "2001:db8:aaaa::1"])
def test_an_adjacency_is_a_linux_interface_that_follows_its_lsp(build, address):
    terms = {"address": address, "adjacency": True}
    lab = build("A B C", lsps=[lsp("AC", "A", "C", "B C", link=terms)])

    def shown(name):
        done = lab.exec(name, "ip", "-j", "address", "show", "hl-AC", check=False)
        return json.loads(done.stdout)[0] if done.returncode == 0 else None

    def pings():
        return not lab.exec("A", "ping", "-nc1", "-W1", far, check=False).returncode

    (far,) = [row["remote"] for row in lab["A"].show("links") if row["kind"] == "lsp"]
    lab.wait(pings, "the far end to answer")
    for name, own in (("A", address), ("C", far)):
        assert shown(name)["mtu"] == 1496
        assert own in [each["local"] for each in shown(name)["addr_info"]]
    lab.cut("B-C")
    lab.wait(lambda: "NO-CARRIER" in shown("A")["flags"], "carrier to go")
    lab.repair("B-C")
    lab.wait(pings, "the far end to answer again")
    lab["A"].stop(signal.SIGTERM)
    assert shown("A") is None
    lab.wait(lambda: lab["C"].lsps() == {}, "the PathTear")


def test_a_reroute_beneath_nested_traffic_loses_none_and_a_standby_takes_over(labs):
    lab = labs("standby", fork=True)
    lab.wait_for_lsps()
    sent, lost = failover.reroute(lab, 2)
    assert (sent > 2000, lost) == (True, 0)
    lab.wait(lambda: lab.lsps()["standby"]["interface"] == "to-P4", "the standby to be apart")
    with lab.stream("A", "C") as stream:
        lab.cut("P2-C")
        stream.flow()
    assert lab.lsps()["standby"]["active"]


def test_dscp_chooses_an_lsp_and_a_better_priority_preempts_it(build):
    lsps = [lsp("plain", "A", "C", "B C", prefixes=["C"])]
    lsps += [lsp("voice", "A", "C", "X C", prefixes=["C"], dscp=[46], bandwidth="60M")]
    lab = build("A B C", ("A X C", {"bandwidth": "100M"}), lsps=lsps)

    def crossed(dscp):
        plain, voice = lab.tap("B-C"), lab.tap("X-C")
        with plain, voice, lab.stream("A", "C", dscp=dscp) as stream:
            stream.flow(20)
        return [bool(tap.frames(containing=STREAM_MARK)) for tap in (plain, voice)]

    assert (crossed(0), crossed(46)) == ([True, False], [False, True])
    urgent = {"name": "urgent", "to": str(lab.address("C")), "bandwidth": "60M"}
    lab["X"].config["lsp"] = [urgent | {"path": [str(lab.address("C", "X"))], "setup_priority": 0}]
    lab["X"].reload()
    lab.wait_for_lsps("voice", state="down")
    assert "preempted" in lab.lsps()["voice"]["reason"]
    assert crossed(46) == [True, False]


@pytest.mark.needs("tshark")
def test_tshark_reads_what_is_sent_and_the_kernel_answers_none_of_it(labs, tmp_path):
    older = {"advertise": True, "c_type": 1}
    lsps = [link("AC", 1, "B C", bandwidth="10M", link=older, **TWO_WAY)]
    lsps += [
        lsp("inner", "A", "C", "AC", exclude_any=[1]),
        lsp("refused", "A", "C", "B 203.0.113.9"),
    ]
    lsps += [lsp(f"n{n}", "A", "C", "B C", style="ff") for n in range(8)]
    rsvp = {"refresh_interval": 1} | QUICK_HELLOS
    lab = labs(topology("A B C", lsps=lsps, rsvp=rsvp), fork=True, start=False)
    with lab.tap("A-B") as tap:
        for name in "CBA":
            lab[name].start()
        lab.wait_for_lsps("AC", "inner", "n7")
        lab.wait(lambda: lab["A"].show("counters")["rsvp"].get("sent_srefresh"), "a summary")
        lab["C"].stop()
        lab.wait_for_lsps("n7", state="down")
        lab["A"].stop()
    tap.write(tmp_path / "a-b.pcap")

    def tshark(wanted, field):
        command = ["tshark", "-r", tmp_path / "a-b.pcap", "-Y", wanted, "-T", "fields", "-e", field]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return set(done.stdout.replace(",", " ").split())

    assert tshark("rsvp", "rsvp.msg") >= {str(kind) for kind in (1, 2, 3, 5, 6, 12, 13, 15, 20)}
    assert str(LspTunnelInterfaceId.class_num) in tshark("rsvp", "rsvp.object")
    assert tshark("rsvp && mpls", "rsvp.msg") >= {"1", "2"}
    faulty = "rsvp && (_ws.malformed || _ws.expert.severity >= warning)"
    assert tshark(faulty, "_ws.expert.message") == set()
    assert tshark("icmp", "frame.number") == set()


def test_the_benchmarks_run(labs):
    measured = [*rsvp.results(lsps=30, idle=0.2), *failover.results(rounds=1)]
    values = {result.name: result.value for result in measured}
    assert values["rsvp_setup_seconds"] > 0
    assert values["rsvp_label_change_ms"] > 0
    assert values["reroute_lost"] == 0
