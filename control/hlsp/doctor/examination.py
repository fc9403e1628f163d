"""Chooses the checks for a configuration, or for a machine that has none yet."""

from collections.abc import Iterator

from hlsp.config.router import RouterConfig
from hlsp.doctor.findings import Finding, Verdict
from hlsp.doctor.interfaces import InterfaceChecks
from hlsp.doctor.machine import check_machine, check_router_id
from hlsp.host.interfaces import read_interfaces

_DEFAULTS = RouterConfig.model_validate({"router_id": "192.0.2.1"})


def examine(config: RouterConfig | None) -> Iterator[Finding]:
    """With no configuration: the defaults, on every Ethernet interface that has an address."""
    present = {interface.name: interface for interface in read_interfaces().values()}
    yield from check_machine(config or _DEFAULTS)
    if config is None:
        for interface in present.values():
            checks = InterfaceChecks(_DEFAULTS, interface)
            addressed = any(not own.is_link_local for own in interface.addresses)
            if addressed and checks.device.ethernet and not interface.name.startswith("hl-"):
                yield from checks.run()
        return
    yield check_router_id(config, list(present.values()))
    for name in (listed.name for listed in config.interface):
        if name in present:
            yield from InterfaceChecks(config, present[name]).run()
        else:
            yield Finding("link", Verdict.WARNING, "does not exist yet", name)
