"""Checks of the machine as a whole: privileges, the two back ends, sysctls and the router ID."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from hlsp.config.daemon import Dataplane
from hlsp.config.router import RouterConfig
from hlsp.doctor.findings import Finding, Verdict
from hlsp.forwarding import sysctl
from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.xdp.compiler import bcc_location
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.host.privileges import missing_capabilities
from hlsp.net import Interface

MPLS_MODULES = ("mpls_router", "mpls_iptunnel")
MODULES = Path("/lib/modules", os.uname().release)
LOADED = Path("/sys/module")


def check_machine(config: RouterConfig) -> Iterator[Finding]:
    """What the other back end lacks is only a note."""

    def lack(dataplane: Dataplane) -> Verdict:
        return Verdict.ERROR if config.dataplane is dataplane else Verdict.NOTE

    yield Finding("kernel", Verdict.OK, f"Linux {os.uname().release} on {os.uname().machine}")
    if missing_capabilities():
        yield Finding("privileges", Verdict.WARNING, "only root can run every check; use sudo")
    yield from _check_xdp(config, lack(Dataplane.XDP))
    if missing := missing_modules():
        text = f'this kernel has no {" or ".join(missing)}, so dataplane = "kernel" cannot run'
        yield Finding("kernel-mpls", lack(Dataplane.KERNEL), text)
    else:
        yield Finding("kernel-mpls", Verdict.OK, f"{' and '.join(MPLS_MODULES)} are available")
    yield from _check_sysctls()


def check_router_id(config: RouterConfig, interfaces: list[Interface]) -> Finding:
    address = config.router_id
    for interface in interfaces:
        if any(own.ip == address for own in interface.addresses):
            return Finding("router-id", Verdict.OK, f"{address} is on {interface.name}")
    text = f"{address} is not an address of this machine; run `ip address add {address} dev lo`"
    return Finding("router-id", Verdict.ERROR, text)


def _check_xdp(config: RouterConfig, lack: Verdict) -> Iterator[Finding]:
    if (location := bcc_location()) is None:
        yield Finding("bcc", lack, "is missing; install python3-bpfcc (not the `bcc` on PyPI)")
        return
    yield Finding("bcc", Verdict.OK, str(location))
    if missing_capabilities():
        return
    try:
        Forwarder.load(config)  # attached to nothing, so it ends with this process
    except (BackendError, OSError) as error:
        yield Finding("xdp-program", lack, str(error).partition("\n")[0])
    else:
        yield Finding("xdp-program", Verdict.OK, "it compiles, and the kernel accepts it")


def _check_sysctls() -> Iterator[Finding]:
    """The daemon sets those of the listed interfaces, and leaves these to the machine's owner."""
    if sysctl.get("ipv4/ip_forward"):
        yield Finding("ip-forward", Verdict.OK, "on")
    else:
        text = "is off, so only listed interfaces will forward; run `sysctl net.ipv4.ip_forward=1`"
        yield Finding("ip-forward", Verdict.NOTE, text)
    if sysctl.get("ipv4/conf/all/rp_filter"):
        text = (
            "drops what leaves an LSP unless a route leads back to its source; "
            "run `sysctl net.ipv4.conf.all.rp_filter=0`"
        )
        yield Finding("rp-filter", Verdict.WARNING, text)
    else:
        yield Finding("rp-filter", Verdict.OK, "off")


def missing_modules() -> list[str]:
    """Those that are not loaded, built in or waiting on disk."""
    known = {path.name for path in LOADED.glob("mpls_*")}
    for index in (MODULES / "modules.dep", MODULES / "modules.builtin"):
        if index.exists():
            known.update(re.findall(r"/(mpls_\w+)\.ko", index.read_text()))
    return [module for module in MPLS_MODULES if module not in known]
