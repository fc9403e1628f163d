"""LSP links flooded by Debian's FRR, in the lab `advertised-link`: A - B - P - C."""

import pytest

from hlsp.lab.traffic import STREAM_MARK

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc", "frr")]

CLIENT = 7


@pytest.fixture(scope="module")
def lab(module_labs):
    lab = module_labs("advertised-link", start=False, fork=True)
    for router in lab.routers.values():
        router.config["igp"] = [
            {"ospf": {"update_interval": 1}},
            {"id": CLIENT, "ospf": {"opaque_type": 201}},
        ]
        router.config["link_policy"]["igp"] = [CLIENT]
        router.config["rsvp"] = {"egress_label": "real"}
    lab.start()
    lab.wait_for_lsps()
    return lab


def links(lab, router="A", instance=0):
    (ted,) = lab[router].show("ted", instance=instance)
    return ted["links"]


def lsp_link(lab, link_id, end="local", **where):
    return next((link for link in links(lab, **where) if link[end] == link_id), None)


def wait_for_unreserved(lab, rate):
    def updated():
        link = lsp_link(lab, 23)
        return link if link and link["unreserved"][7] == rate else None

    return lab.wait(updated, f"A to learn that {rate:g} of the link is unreserved")


def stack_depths(lab):
    """Of A's traffic to C, as it leaves P."""
    with lab.tap("P-C") as tap, lab.stream("A", "C") as stream:
        stream.flow(10)
        return {len(frame.labels) for frame in tap.frames(containing=STREAM_MARK)}


def add_lsp(lab, name, **link):
    path = [str(lab.address("P", "B")), str(lab.address("C", "P"))]
    lsp = {"name": name, "to": str(lab.address("C")), "path": path, "link": link}
    lab["B"].config["lsp"].append(lsp)
    lab["B"].reload()
    lab.wait_for_lsps(name)


def remove_lsp(lab, name):
    lab["B"].config["lsp"] = [lsp for lsp in lab["B"].config["lsp"] if lsp["name"] != name]
    lab["B"].reload()


def test_physical_links_are_learnt_from_ospfds_own_te_lsas(lab):
    wanted = {
        (str(lab.address(near)), str(lab.address(far)), str(lab.address(far, near)), 10)
        for pair in ("AB", "BP", "PC")
        for near, far in (pair, pair[::-1])
    }

    def physical():
        keys = "router", "remote_router", "remote", "metric"
        return {tuple(map(link.get, keys)) for link in links(lab) if not link["depth"]}

    lab.wait(lambda: physical() == wanted, "all six physical links")


def test_a_third_router_crosses_the_link_and_sees_its_bandwidth_used(lab):
    link = wait_for_unreserved(lab, 70e6)
    assert (link["source"], link["bandwidth"], link["depth"]) == ("ospf", 100e6, 1)
    assert int(lab.address("C", "P")) in link["risks"]
    lab.wait(lambda: "AC" not in lab["P"].lsps(), "AC to be inside BC")
    assert stack_depths(lab) == {2}
    assert "70M" in lab.exec("A", "hlsp", "show", "ted").stdout
    lab["A"].config["lsp"][0]["bandwidth"] = "90M"
    lab["A"].reload()
    wait_for_unreserved(lab, 10e6)


def test_the_egress_announces_its_end_too(lab):
    back = lab.wait(lambda: lsp_link(lab, 23, "remote"), "the link from C")
    assert (back["router"], back["usable"]) == (str(lab.address("C")), True)


def test_a_link_goes_only_where_it_was_meant_to_and_is_withdrawn_at_teardown(lab):
    add_lsp(lab, "private", id=31)
    add_lsp(lab, "client", id=32, advertise=True, igp=CLIENT)
    lab.wait(lambda: lsp_link(lab, 32, instance=CLIENT), "the client's link")
    assert lsp_link(lab, 31, router="B")["private"]
    assert not lsp_link(lab, 31)
    assert not lsp_link(lab, 31, instance=CLIENT)
    assert not lsp_link(lab, 32)
    remove_lsp(lab, "client")
    lab.wait(
        lambda: not any(lsp_link(lab, 32, end, instance=CLIENT) for end in ("local", "remote")),
        "both ends to withdraw the link",
    )


def test_lsps_and_the_database_outlast_a_restart_of_ospfd(lab):
    lab.frr["B"].daemons["ospfd"].kill()
    lab.wait(lambda: lab["B"].show("ted")[0]["state"] == "down", "B to miss its ospfd")
    assert any(link["source"] == "ospf" for link in links(lab, "B"))
    add_lsp(lab, "meanwhile", id=33, advertise=True, metric=50)
    assert lab.lsps()["AC"]["state"] == "up"
    lab.frr["B"].start("ospfd")
    lab.wait(lambda: lsp_link(lab, 33) and lsp_link(lab, 23), "both links to be announced")


def test_the_third_router_loses_the_link_at_teardown(lab):
    lab.wait(lambda: lsp_link(lab, 23) and "AC" not in lab["P"].lsps(), "AC to be inside BC")
    remove_lsp(lab, "BC")
    lab.wait(lambda: not lsp_link(lab, 23) and not lsp_link(lab, 23, "remote"), "the withdrawal")
    lab.wait(lambda: "AC" in lab["P"].lsps(), "AC to take the physical links")
    lab.wait_for_lsps("AC")
    assert stack_depths(lab) == {1}
