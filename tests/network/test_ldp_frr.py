"""FRR's ldpd on both sides of hlsp, which connects to F and is connected to by G."""

import json

import pytest

from tests.decode.writing import tshark
from tests.network.ldp import binding, frr_binding, frr_ldp, local_label, sessions

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc", "frr")]

ERROR = str(0x800000)


def between_frr(labs, versions, password=None, **ldp):
    settings = f" neighbor ${{H}} password {password}\n" if password else ""
    frr = {"hlsp": False, "frr": frr_ldp("H", versions=versions, settings=settings)}
    ldp |= {"families": [f"ipv{v}" for v in versions], "transport_address_v6": "${self:6}"}
    topology = {
        "version": 1,
        "routers": ["F", "H", "G"],
        "ipv6": True,
        "routing": "shortest-path",
        "interface": {"ldp": True},
        "link": [{"between": ["F", "H", "G"]}],
        "node": {"F": frr, "G": frr},
        "config": {"ldp": ldp | ({"password": password} if password else {})},
    }
    return labs(topology, fork=True, start=False)


def check_lsp(lab, ingress, egress, version):
    fec = lab.address(egress, version=version)
    row = lab.wait(lambda: frr_binding(lab, ingress, fec), f"{ingress} to use a label for {fec}")
    [entry] = lab["H"].show("lfib", label=int(row["remoteLabel"]))
    assert entry["fec"].split("/")[0] == str(fec)
    assert [(hop["interface"], hop["stack"]) for hop in entry["next_hops"]] == [
        (f"to-{egress}", [])
    ]


@pytest.mark.needs("tshark")
@pytest.mark.parametrize(
    ("versions", "password"),
    [((4,), None), ((4,), "s3cret"), ((6,), None), ((6,), "s3cret"), ((4, 6), None)],
)
def test_labels_pass_both_ways_and_tshark_reads_them(labs, tmp_path, versions, password):
    lab = between_frr(labs, versions, password)
    with lab.tap("F-H") as tap:
        lab["H"].start()
        for version in versions:
            check_lsp(lab, "F", "G", version)
            check_lsp(lab, "G", "F", version)
        peers = sessions(lab["H"])
        assert [(p["role"], p["md5"], p["ttl_security"], p["sessions_opened"]) for p in peers] == [
            (role, bool(password), True, 1) for role in ("active", "passive")
        ]
        assert peers[0]["transport_address"] == str(lab.address("F", version=max(versions)))

        fec = lab.address("G", version=versions[0]) + 100
        for router, via in ("FH", "HG"):
            gateway = lab.address(via, router, versions[0])
            lab.exec(router, "ip", "route", "add", fec, "via", gateway)
        lab.exec("G", "ip", "address", "add", fec, "dev", "lo")
        lab.wait(lambda: frr_binding(lab, "F", fec), "the new FEC to reach F")
        lab.exec("G", "ip", "address", "delete", f"{fec}/{fec.max_prefixlen}", "dev", "lo")
        lab.wait(lambda: not frr_binding(lab, "F", fec), "the withdrawal to reach F")
        shown = lab.exec("H", "hlsp", "show", "ldp", "neighbors").stdout
        assert "operational" in shown
        assert "s3cret" not in shown + lab["H"].log + json.dumps(peers)
        assert lab["H"].stop() == 0
        tap.write(tmp_path / "link.pcap")

    fields = "ldp.hdr.ldpid.lsr", "ldp.msg.type", "tcp.options.md5.digest", "_ws.malformed"
    fields += "_ws.expert.severity", "ldp.msg.tlv.status.data"
    rows = tshark((tmp_path / "link.pcap").read_bytes(), *fields)
    ours = [row[1:] for row in rows if row[0][:1] == [str(lab.address("H"))]]
    seen = {int(kind, 0) for types, *_ in ours for kind in types}
    assert seen >= {0x0001, 0x0100, 0x0200, 0x0201, 0x0300, 0x0400, 0x0402}
    for types, digest, malformed, severities, statuses in ours:
        assert bool(digest) == bool(password and types != ["0x0100"])
        assert not malformed
        # tshark 4.0 takes the typed wildcard of every End-of-LIB, FRR's too, to be too short.
        assert severities.count(ERROR) <= [int(status, 0) for status in statuses].count(0x2F)


def test_a_wrong_password_keeps_that_neighbour_out_until_a_reload_mends_it(labs):
    wrong = [{"lsr_id": "${F}", "password": "other"}]
    lab = between_frr(labs, (4,), "s3cret", neighbor=wrong)
    lab["H"].start()

    def refused():
        return lab.exec("F", "nstat", "-az", "TcpExtTCPMD5Failure").stdout.split()[-2] != "0"

    lab.wait(refused, "F to see a wrong signature")
    assert [peer["role"] for peer in lab.wait(lambda: sessions(lab["H"]))] == ["passive"]
    lab["H"].config["ldp"]["neighbor"] = []
    lab["H"].reload()
    check_lsp(lab, "G", "F", 4)
    assert [peer["sessions_opened"] for peer in sessions(lab["H"])] == [1, 1]


def test_a_targeted_session_survives_a_pseudowire_and_carries_longest_match_fecs(labs):
    lab = between_frr(labs, (4,), longest_match=True, accept_targeted=True)
    lab.exec("H", "ip", "route", "add", "203.0.113.0/24", "via", lab.address("G", "H"))
    lab.exec("G", "ip", "address", "add", "203.0.113.7/32", "dev", "lo")
    lab.exec("F", "ip", "link", "add", "mpw0", "up", "type", "bridge")
    lab.frr["F"].vtysh(
        "configure",
        "l2vpn wire type vpls",
        "member pseudowire mpw0",
        f"neighbor lsr-id {lab.address('H')}",
        "pw-id 100",
    )
    lab["H"].start()
    lab.wait(lambda: lab["H"].show("counters")["ldp"].get("fecs_unsupported"), "the pseudowire")
    lab.wait(lambda: len(sessions(lab["H"])[0]["adjacencies"]) == 2, "a targeted adjacency")
    label = lab.wait(lambda: local_label(lab["H"], "203.0.113.7"), "the FEC to match")
    assert binding(lab["H"], "203.0.113.7")["route"] == "203.0.113.0/24"

    assert not frr_binding(lab, "F", "203.0.113.7")  # FRR wants an exact route
    lab.exec("F", "ip", "route", "add", "203.0.113.7", "via", lab.address("H", "F"))
    assert lab.wait(lambda: frr_binding(lab, "F", "203.0.113.7"))["remoteLabel"] == str(label)
    assert [peer["sessions_opened"] for peer in sessions(lab["H"])] == [1, 1]
