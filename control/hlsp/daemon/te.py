"""Owns the TE databases, and fills each from its file or its ospfd. RSVP adds the router's own."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Mapping

from hlsp.config.router import RouterConfig
from hlsp.config.te import Igp
from hlsp.config.values import color_bits
from hlsp.daemon.context import Context
from hlsp.daemon.ospf import OspfInstance
from hlsp.daemon.service import Command, Sample, Service
from hlsp.errors import HlspError
from hlsp.te.database import UNLIMITED, UNUSABLE, Instances, Source, Ted, TeLink


class TeService(Service):
    name = "te"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._igps = _igps(context.config)
        self.instances = Instances(context.config.router_id, list(self._igps))
        self.instances.subscribe(self._wake)
        self._files: dict[int, list[TeLink]] = {}
        self._ospf: dict[int, tuple[OspfInstance, asyncio.Task[None]]] = {}
        self._counters: Counter[str] = Counter()

    async def start(self) -> None:
        self.check(self.context.config)
        self.configure(self.context.config)

    def check(self, config: RouterConfig) -> None:
        # Kept for `configure`, which must not fail on a file that has changed since.
        self._files = {igp.id: igp.read_links() for igp in config.igp}

    def configure(self, config: RouterConfig) -> None:
        self._igps = _igps(config)
        self.instances.configure(list(self._igps))
        for id_, (running, task) in list(self._ospf.items()):
            if id_ not in self._igps or self._igps[id_].ospf != running.config:
                task.cancel()
                del self._ospf[id_]
        for ted in self.instances:
            ted.learn(Source.FILE, self._files.get(ted.instance, ()))
            if ted.instance not in self._ospf:
                ted.learn(Source.OSPF, ())
                if ospf := self._igps[ted.instance].ospf:
                    running = OspfInstance(ted, ospf, self._counters)
                    self._ospf[ted.instance] = running, self.context.spawn(running.run())

    def commands(self) -> Mapping[str, Command]:
        return {"show ted": self._show}

    def counters(self) -> Mapping[str, int]:
        return self._counters

    def metrics(self) -> Iterable[Sample]:
        for ted in self.instances:
            labels = {"igp": str(ted.instance)}
            yield Sample("ted_links", "Links in a TE database", len(ted.links), labels)
            if ted.instance in self._ospf:
                up = self._problem(ted) is None
                yield Sample("ospfd_up", "Whether ospfd floods our links", int(up), labels)

    def _wake(self) -> None:
        for running, _ in self._ospf.values():
            running.wake()

    def _problem(self, ted: Ted) -> str | None:
        return self._ospf[ted.instance][0].problem if ted.instance in self._ospf else None

    def _show(self, instance: int | None = None) -> list[dict[str, object]]:
        if instance is not None and instance not in self._igps:
            known = ", ".join(map(str, self._igps))
            raise HlspError(f"there is no IGP instance {instance}; this router has {known}")
        return [
            {
                "instance": ted.instance,
                "kind": "ospf" if ted.instance in self._ospf else "static",
                "state": "down" if self._problem(ted) else "up",
                "reason": self._problem(ted),
                "links": [_describe(ted, link) for link in sorted(ted.links.values(), key=_order)],
            }
            for ted in self.instances
            if instance in (None, ted.instance)
        ]


def _igps(config: RouterConfig) -> dict[int, Igp]:
    return {igp.id: igp for igp in config.igp or [Igp()]}


def _order(link: TeLink) -> tuple[int, ...]:
    return int(link.router), int(link.remote_router), link.depth, int(link.local_id)


def _describe(ted: Ted, link: TeLink) -> dict[str, object]:
    source = ted.source_of(link.key)
    return {
        "router": link.router.compressed,
        "remote_router": link.remote_router.compressed,
        "local": link.local_id if isinstance(link.local_id, int) else str(link.local_id),
        "remote": link.remote_id if isinstance(link.remote_id, int) else str(link.remote_id),
        "source": source,
        "private": source is Source.LOCAL and link.key not in ted.announced,
        "usable": link.metric != UNUSABLE,
        "metric": link.metric,
        "bandwidth": _limit(link.bandwidth),
        "unreserved": [_limit(rate) for rate in link.unreserved],
        "largest_lsp": link.largest_lsp and [_limit(rate) for rate in link.largest_lsp],
        "colors": color_bits(link.colors),
        "owner": link.owner,
        "depth": link.depth,
        "risks": sorted(link.risks),
        "mtu": link.mtu or None,
    }


def _limit(bandwidth: int) -> int | None:
    return None if bandwidth > UNLIMITED // 2 else bandwidth
