"""Tells `hlsp capture` where to look. The frames themselves never pass through the daemon."""

from collections.abc import Mapping

from hlsp.daemon.service import Command, Service
from hlsp.errors import HlspError


class CaptureService(Service):
    name = "capture"

    def commands(self) -> Mapping[str, Command]:
        return {"capture source": self._source}

    def _source(self) -> dict[str, object]:
        from hlsp.forwarding.xdp.backend import XdpBackend

        backend, interfaces = self.context.backend, self.context.host.interfaces
        if not isinstance(backend, XdpBackend):
            raise HlspError("the kernel back end hides nothing from tcpdump; use that")
        indexes = {name: interface.index for name, interface in interfaces.items()}
        return {"program": backend.forwarder.program.id, "interfaces": indexes}
