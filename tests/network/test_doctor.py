"""`hlsp doctor` on a router whose interfaces are spoilt in turn."""

import json

import pytest

from hlsp.doctor import machine

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

PAIR = {"version": 1, "routers": ["A", "B"], "link": [{"between": ["A", "B"], "mtu": 1540}]}


def doctor(lab, *options):
    done = lab.exec("A", "hlsp", "doctor", "--json", *options, check=False)
    found = {(f["interface"], f["check"]): f for f in json.loads(done.stdout)}
    return done.returncode, found


def trouble(found):
    return {key: f["verdict"] for key, f in found.items() if f["verdict"] in ("warning", "error")}


def test_a_sound_router_has_no_warning(labs):
    lab = labs(PAIR, fork=True)
    status, found = doctor(lab, "-c", lab["A"].config_path)
    assert (status, trouble(found)) == (0, {})
    assert found[None, "xdp-program"]["verdict"] == "ok"
    assert found["to-B", "xdp"]["text"] == "hlsp's program is attached, in native mode"
    assert found["to-B", "mtu"]["text"].endswith("fits 10 labels")
    assert {interface for interface, _ in doctor(lab)[1]} == {None, "to-B"}


def test_each_fault_is_named(labs, tmp_path):
    lab = labs(PAIR, start=False)
    space = lab.namespace("A")
    space.ip(["link add v0 type veth peer v1", "link add br0 up type bridge"])
    space.ip(["address add 198.51.100.1/24 dev br0", "link set v1 master br0"])
    space.sysctl({"ipv4/conf/all/rp_filter": 1})
    file = tmp_path / "a.toml"
    names = ", ".join(f'{{ name = "{name}" }}' for name in ("to-B", "v1", "br0", "e9"))
    file.write_text(
        f'router_id = "192.0.2.1"\ninterface = [{names}]\nforwarding.xdp_mode = "native"\n'
    )
    status, found = doctor(lab, "-c", file)
    assert status == 1
    assert trouble(found) == {
        (None, "router-id"): "error",
        (None, "rp-filter"): "warning",
        ("v1", "link"): "warning",
        ("v1", "offloads"): "warning",
        ("br0", "link"): "warning",
        ("br0", "xdp"): "error",
        ("e9", "link"): "warning",
    }
    assert "ethtool -K v1 tx off" in found["v1", "offloads"]["text"]
    assert "member of a bridge" in found["v1", "link"]["text"]


def test_modules_on_disk_count_as_available(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "MODULES", tmp_path)
    monkeypatch.setattr(machine, "LOADED", tmp_path)
    assert machine.missing_modules() == ["mpls_router", "mpls_iptunnel"]
    (tmp_path / "modules.dep").write_text("kernel/net/mpls/mpls_iptunnel.ko.xz: a/ip_tunnel.ko\n")
    assert machine.missing_modules() == ["mpls_router"]
    (tmp_path / "mpls_router").mkdir()
    assert machine.missing_modules() == []
