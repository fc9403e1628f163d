"""What the LDP tests ask of a running lab."""

import json

ECHO_MARK = "ab1e" * 4

FRR_FAMILY = """
 address-family ipv{version}
  discovery transport-address {address}
{interfaces}
 exit-address-family
"""


def frr_ldp(*neighbors, versions=(4,), settings=""):
    """FRR's configuration for LDP toward these routers."""
    interfaces = "\n".join(f"  interface to-{name}\n  exit" for name in neighbors)
    addresses = {4: "${self}", 6: "${self:6}"}
    families = (
        FRR_FAMILY.format(version=v, address=addresses[v], interfaces=interfaces) for v in versions
    )
    return (
        "mpls ldp\n router-id ${self}\n discovery hello interval 1\n"
        f"{settings}{''.join(families)}exit\n"
    )


def frr_binding(lab, router, fec):
    """FRR's row for a FEC whose remote label it uses, or None."""
    shown = json.loads(lab.frr[router].vtysh("show mpls ldp binding json"))
    rows = (row for row in shown.get("bindings", ()) if row["prefix"].split("/")[0] == str(fec))
    return next((row for row in rows if row["inUse"]), None)


def binding(router, fec):
    """An empty one, if the router knows of no such FEC."""
    return next(iter(router.show("ldp bindings", prefix=str(fec))), {})


def local_label(router, fec):
    return binding(router, fec).get("local_label")


def wait_for_lsp(lab, ingress, egress, version=4):
    fec = lab.address(egress, version=version)
    lab.wait(lambda: binding(lab[ingress], fec).get("in_use"), f"an LSP from {ingress} to {egress}")


def sessions(router):
    return [peer for peer in router.show("ldp neighbors") if peer["state"] == "operational"]


def is_recovering(router):
    return router.show("status")["services"]["restart"]["recovering"]


def echo_stacks(lab, source, target, *hops, version=4):
    """The labels beneath which a ping, or its answer, crosses each hop, written "FROM-TO"."""
    taps = [lab.tap(hop) for hop in hops]
    lab.wait_for_ping(source, target, "-p", ECHO_MARK, version=version)
    stacks = []
    for hop, tap in zip(hops, taps, strict=True):
        with tap:
            frames = tap.frames(hop.split("-")[0], bytes.fromhex(ECHO_MARK))
            stacks.append(frames[-1].labels if frames else None)
    return stacks
