"""The daemon's life, with real XDP and real traffic on static LSPs: A pushes, B swaps, C pops."""

import copy
import http.client
import json
import os
import signal
import socket
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hlsp.client import CommandError
from hlsp.lab.router import HLSP

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

CHAIN = """
version = 1
routers = ["A", "B", "C"]
link = [{ between = ["A", "B", "C"] }]

[node.A.config]
static = [{ prefix = "${C}/32", out_labels = [100], via = "${B@A}" }]

[node.B.config]
static = [{ in_label = 100, out_labels = [200, 201], via = "${C@B}" }]

[node.C.config]
static = [{ in_label = 200 }, { in_label = 201 }]
"""


@pytest.fixture(scope="module")
def shared(module_labs):
    return module_labs(CHAIN, fork=True)


@pytest.fixture
def lab(shared):
    """One lab serves every test, and each leaves the daemons running as they were configured."""
    configs = {name: copy.deepcopy(router.config) for name, router in shared.routers.items()}
    yield shared
    for name, router in shared.routers.items():
        assert "internal error" not in router.log
        router.config = configs[name]
        if router.running:
            router.reload()
        else:
            router.start()


def labels(router):
    return {entry["in_label"]: entry for entry in router.show("lfib")}


def hlsp(lab, node, *words):
    return lab.exec(node, "hlsp", *words, check=False)


def test_no_packet_is_lost_while_each_daemon_is_killed_and_restarted(lab):
    with lab.stream("A", "C") as stream:
        for router in lab.routers.values():
            router.stop(signal.SIGKILL)
            stream.flow()
            router.start()
            lab.wait(lambda r=router: not r.show("status")["services"]["restart"]["recovering"])
            stream.flow()
    assert (stream.lost, stream.reordered) == (0, 0)
    for router in lab.routers.values():
        assert router.show("status")["services"]["restart"]["adopted"]
        assert {entry["owner"] for entry in router.show("lfib")} == {"static"}
        assert router.client.call("verify") == []


def test_an_upgrade_loses_no_packet_and_sweeps_what_is_no_longer_configured(lab):
    b = lab["B"]
    b.config["static"].append({"in_label": 555})
    b.reload()
    with lab.stream("A", "C") as stream:
        assert hlsp(lab, "B", "stop", "--keep-forwarding").returncode == 0
        assert b.wait() == 0
        stream.flow()
        b.config["static"].pop()
        b.start()
        lab.wait(lambda: labels(b).keys() == {100})
        assert b.stop(signal.SIGUSR2) == 0
        stream.flow()
    assert stream.lost == 0
    assert "1 stale entries are removed" in b.log


def test_sigterm_removes_all_that_was_installed(lab):
    a = lab["A"]
    assert a.stop(signal.SIGTERM) == 0
    assert not a.client.path.exists()
    links = json.loads(lab.exec("A", "ip", "-json", "link").stdout)
    assert {link["ifname"]: link.get("xdp") for link in links} == {"lo": None, "to-B": None}
    assert "proto 107" not in lab.exec("A", "ip", "route", "show", "table", "all").stdout
    a.start()
    assert not a.show("status")["services"]["restart"]["adopted"]


def test_a_reload_touches_only_what_changed(lab):
    b = lab["B"]
    with lab.stream("A", "C") as stream:
        stream.flow()
        counted = labels(b)[100]["packets"]
        b.config["static"].insert(0, {"in_label": 300})
        b.config["interface"].reverse()
        b.reload()
        assert labels(b)[100]["packets"] >= counted >= 200
        assert labels(b)[300]["action"] == "pop"
        b.config["static"][1]["out_labels"] = [201]
        b.reload()
        with lab.tap("B-C") as tap:
            stream.flow()
    assert stream.lost == 0
    assert {tuple(frame.labels) for frame in tap.frames("B", b"hlsp stream")} == {(201,)}


def test_sighup_reloads(lab):
    b = lab["B"]
    with b.config_path.open("a") as file:
        file.write("\n[control]\ngroup = 'root'\n")
    os.kill(b.pid, signal.SIGHUP)
    lab.wait(lambda: b.client.path.stat().st_mode & 0o777 == 0o660)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statik": []}, 'statik: unknown key; did you mean "static"?'),
        ({"router_id": "192.0.2.9"}, "router_id: changes only with a restart"),
        ({"forwarding": {"prefixes": 5}}, "forwarding.prefixes: changes only with a restart"),
        ({"control": {"group": "no-such-group"}}, "control: group: this machine has no group"),
        ({"metrics": {"port": 9107, "address": "203.0.113.9"}}, "metrics: cannot listen on"),
    ],
)
def test_a_wrong_file_changes_nothing(lab, change, message):
    b = lab["B"]
    b.config |= change | {"static": [{"in_label": 300}]}
    with lab.stream("A", "C") as stream:
        with pytest.raises(CommandError) as refusal:
            b.reload()
        stream.flow(50)
    assert f"{b.config_path}: {message}" in str(refusal.value)
    assert refusal.value.kind == "config"
    assert (labels(b).keys(), stream.lost) == ({100}, 0)


def test_a_start_that_fails_leaves_adopted_forwarding_alone(lab):
    b = lab["B"]
    with lab.stream("A", "C") as stream:
        b.stop(signal.SIGKILL)
        b.config["metrics"] = {"port": 9107, "address": "203.0.113.9"}
        b.launch()
        assert b.wait() == 1
        stream.flow()
    assert stream.lost == 0


def test_a_second_daemon_is_turned_away(lab):
    second = hlsp(lab, "B", "run", "-c", lab["B"].config_path)
    assert second.returncode == 1
    assert f"another daemon (process {lab['B'].pid}) is using it" in second.stderr
    assert labels(lab["B"]).keys() == {100}


def test_a_second_daemon_with_files_of_its_own_is_turned_away_too(lab, tmp_path):
    file = tmp_path / "other.toml"
    file.write_text(f'router_id = "{lab.address("B")}"\nsocket = "s"\nstate_dir = "state"\n')
    second = hlsp(lab, "B", "run", "-c", file)
    assert second.returncode == 1
    assert f"(process {lab['B'].pid}) runs in this network namespace" in second.stderr
    assert lab["B"].client.call("verify") == []


def test_another_user_cannot_keep_the_daemon_from_starting(lab):
    lab["C"].stop()
    nobody = ("setpriv", "--reuid=65534", "flock", "/proc/self/ns/net", "-c", "echo; cat")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(lab.namespace("C").command(*nobody), **pipes) as holder:
        assert holder.stdout.readline() == b"\n"
        lab["C"].start()
    assert labels(lab["C"]).keys() == {200, 201}


def test_a_static_entry_follows_its_link(lab):
    lab.cut("B-C")
    lab.wait(lambda: not labels(lab["B"]))
    lab.repair("B-C")
    with lab.stream("A", "C") as stream:
        stream.flow()
    lab.wait(lambda: "label 100 is up" in lab["B"].log)
    assert "label 100 is down: to-C is down" in lab["B"].log


def test_an_added_lsp_carries_traffic_through_reloads_and_restarts_until_it_is_removed(lab):
    a, b = lab["A"], lab["B"]
    for router in (a, b):
        router.config["interface"][0]["rsvp"] = True
        router.reload()
    a.client.add_lsp("extra", str(lab.address("B")), prefixes=[lab.address("B")], bandwidth="1M")
    with pytest.raises(CommandError, match='lsp "bad": bandwidth: '):
        a.client.add_lsp("bad", str(lab.address("C")), bandwidth="lots")
    lab.wait_for_lsps("extra")
    with lab.stream("A", "B") as stream:
        a.reload()
        a.restart()
        lab.wait_for_lsps("extra")
        stream.flow()
    assert (a.lsps().keys(), stream.lost) == ({"extra"}, 0)
    a.client.remove_lsp("extra")
    lab.wait(lambda: not a.lsps() and not b.lsps())
    with pytest.raises(CommandError, match='no LSP called "extra" has been added'):
        a.client.remove_lsp("extra")


def test_damaged_state_gives_a_warning_and_a_clean_start(lab):
    c = lab["C"]
    c.stop(signal.SIGKILL)
    Path(c.config["state_dir"], "added-lsps.json").write_text('{"version": 1, "sta')
    c.start()
    lab.wait(lambda: "added-lsps.json is damaged" in c.log)
    assert labels(c).keys() == {200, 201}


def test_metrics_are_served_on_loopback_once_they_are_asked_for(lab):
    def scrape(address):
        connection = http.client.HTTPConnection(str(address), 9107, timeout=30)
        with lab.namespace("B").entered(), closing(connection):
            connection.request("GET", "/metrics")
            page = connection.getresponse().read().decode()
        families = text_string_to_metric_families(page)
        return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}

    with pytest.raises(ConnectionRefusedError):
        scrape("127.0.0.1")
    lab["B"].config["metrics"] = {"port": 9107, "per_entry": True}
    lab["B"].reload()
    with lab.stream("A", "C") as stream:
        stream.flow()
    samples = scrape("127.0.0.1")
    assert samples["hlsp_lfib_entries", "ilm", "static"] == 1
    assert samples["hlsp_entry_packets_total", "100"] >= 200
    with pytest.raises(ConnectionRefusedError):
        scrape(lab.address("B"))


def test_a_reader_that_leaves_early_causes_no_traceback(lab):
    reading, writing = os.pipe()
    os.close(reading)
    command = [*HLSP, "show", "status", "--socket", lab["B"].client.path]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")


def test_a_client_that_stalls_holds_up_nobody(lab):
    b = lab["B"]
    b.config["static"] += [{"in_label": label} for label in range(1000, 6000)]
    b.reload()
    with socket.socket(socket.AF_UNIX) as mute, socket.socket(socket.AF_UNIX) as deaf:
        for each in (mute, deaf):
            each.connect(str(b.client.path))
        deaf.sendall(b'{"command": "show lfib"}\n')
        deaf.recv(1)  # the rest is far more than the socket holds
        assert len(b.show("lfib")) == 5001
        assert b.stop() == 0


def test_the_socket_is_closed_to_other_users(lab):
    assert lab["B"].client.path.stat().st_mode & 0o777 == 0o600
    assert Path(lab["B"].config["state_dir"]).stat().st_mode & 0o777 == 0o700


def test_the_views_print_tables(lab):
    _, row = hlsp(lab, "B", "show", "lfib", "--label", 100).stdout.splitlines()
    assert row.split()[:7] == ["100", "swap", "200,201", "198.19.2.2", "on", "to-C", "static"]
    assert "to-A       up" in hlsp(lab, "B", "show", "status").stdout
    assert "drops" in hlsp(lab, "B", "show", "counters", "--all").stdout
    assert hlsp(lab, "B", "verify").stdout == "the data plane matches the LFIB\n"
