"""`hlsp ping` and `hlsp trace` along LDP LSPs, through real daemons and the XDP program."""

import json
import re
from pathlib import Path

import pytest

from tests.network.tampering import broken

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

CHAIN = """
version = 1
routers = ["A", "B", "C", "D", "E"]
ipv6 = true
routing = "shortest-path"
interface = { ldp = true }
link = [{ between = ["A", "B", "C", "D", "E"] }]

[config.ldp]
families = ["ipv4", "ipv6"]
transport_address_v6 = "${self:6}"
"""


@pytest.fixture(scope="module")
def lab(module_labs):
    lab = module_labs(CHAIN, fork=True)
    for version in (4, 6):
        fec = str(lab.address("E", version=version))
        lab.wait(lambda fec=fec: lab["A"].show("lfib", prefix=fec))
    return lab


def run(lab, command, target, *options):
    done = lab.exec("A", "hlsp", command, target, "--json", *options, check=False)
    return done.returncode, json.loads(done.stdout)


def label(lab, router, version=4):
    (binding,) = lab[router].show("ldp bindings", prefix=str(lab.address("E", version=version)))
    return binding["local_label"]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("egress", ["B", "E"])
def test_the_egress_answers_a_ping(lab, egress, version):
    address = lab.address(egress, version=version)
    status, result = run(lab, "ping", address, "-c3", "-i0", "-W30", "--size", 1400)
    assert status == 0
    assert [(r["from"], r["code"]) for r in result["replies"]] == [(str(address), 3)] * 3


@pytest.mark.parametrize("version", [4, 6])
def test_a_trace_shows_each_router_and_its_label(lab, version):
    status, result = run(lab, "trace", lab.address("E", version=version), "-W30")
    assert (status, result["fault"]) == (0, None)
    assert [(hop["from"], hop["received"]) for hop in result["hops"]] == [
        (str(lab.address(name, version=version)), [label(lab, name, version)] * (name != "E"))
        for name in "BCDE"
    ]


@pytest.mark.parametrize("swap_to", [None, 999], ids=["missing", "wrong label"])
def test_a_trace_locates_an_entry_that_was_broken(lab, swap_to):
    with broken(lab, "C", label(lab, "C"), swap_to):
        assert run(lab, "ping", lab.address("E"), "-c1", "-W0.2")[0] == 1
        status, result = run(lab, "trace", lab.address("E"), "-W4", "--max-ttl", 3)
        differences = lab["C"].client.call("verify")
    assert (status, result["fault"]["router"]) == (1, str(lab.address("C")))
    assert [each["entry"] for each in differences] == [f"label {label(lab, 'C')}"]


def test_a_trace_prints_what_the_manual_shows(lab):
    def shape(text):
        return re.sub(r" +[\d.]+ ms|\(\d{5}\)", "_", text)

    with broken(lab, "C", label(lab, "C"), 999):
        printed = lab.exec("A", "hlsp", "trace", lab.address("E"), "-W30", check=False).stdout
    page = (Path(__file__).parents[2] / "docs/oam.md").read_text()
    assert f"$ hlsp trace {lab.address('E')}\n{shape(printed)}```" in shape(page)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("203.0.113.0/24", "LDP has no LSP for 203.0.113.0/24"),
        ("198.18.0.1", "this router is the egress"),
        ("198.18.0.5/24", "it has host bits set"),
        ("U99", '"U99" is neither a prefix nor an LSP'),
    ],
)
def test_a_target_that_cannot_be_tested_is_explained(lab, target, message):
    done = lab.exec("A", "hlsp", "ping", target, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr


@pytest.mark.needs("tshark")
def test_wireshark_reads_the_requests_and_replies(lab, tmp_path):
    with lab.tap("A-B") as tap:
        run(lab, "trace", lab.address("E"), "-W30")
    tap.write(file := tmp_path / "trace.pcap")
    fields = ("-Tfields", "-empls_echo.return_code", "-e_ws.malformed")
    read = lab.exec("A", "tshark", "-r", file, "-Ympls-echo", *fields).stdout
    assert read.split() == ["0", "8", "0", "8", "0", "8", "0", "3"]


def test_a_responder_that_is_switched_off_is_passed_over(lab):
    lab["C"].config["oam"] = {"respond": False}
    lab["C"].reload()
    status, result = run(lab, "trace", lab.address("E"), "-W4")
    del lab["C"].config["oam"]
    lab["C"].reload()
    assert status == 0
    assert (result["hops"][1]["from"], result["hops"][-1]["from"]) == (None, str(lab.address("E")))


def test_a_trace_follows_an_ldp_fec_into_nested_rsvp_lsps_and_finds_a_fault_there(labs):
    lab = labs("ldp-over-rsvp", fork=True)
    fec = str(lab.address("PE2"))
    lab.wait(lambda: lab["A"].show("lfib", prefix=fec, owner="ldp-over-rsvp"))

    def whole():
        result = json.loads(lab.exec("PE1", *command, check=False).stdout or "{}")
        return result if result.get("reached") else None

    command = "hlsp", "trace", fec, "--json", "-W5"
    hops = lab.wait(whole)["hops"]
    assert [(hop["from"], len(hop["received"]), hop["strayed"]) for hop in hops] == [
        (str(lab.address(name)), depth, False)
        for name, depth in {"A": 1, "P1": 3, "B": 2, "P2": 2, "C": 1, "PE2": 0}.items()
    ]
    with broken(lab, "P1", hops[1]["received"][0], 999):
        result = json.loads(lab.exec("PE1", *command, check=False).stdout)
    assert result["fault"]["router"] == str(lab.address("P1"))
