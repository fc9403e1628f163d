"""Small simulated networks, and ways to watch, alter and forge what their routers say."""

from ipaddress import IPv4Address

from msgspec.structs import replace

from hlsp.ipv4 import Datagram
from hlsp.lab.simulation import Simulation
from hlsp.mpls.entries import Owner
from hlsp.rsvp.wire import IP_PROTOCOL, REFRESH_REDUCTION, Message, MessageId, MessageType, decode

EVERY_USE = ["te-link", "advertise", "adjacency", "bundle", "stitching"]
OPEN_POLICY = {
    "accept_from": ["198.18.0.0/24"],
    "allow": EVERY_USE,
    "ipv4_pool": "203.0.113.128/25",
    "ipv6_pool": "2001:db8:ffff::/64",
}


def lsp(name, ingress, to, path="", **keys):
    return {"name": name, "from": ingress, "to": to, "path": path.split(), **keys}


def link(name, number, path, **keys):
    """An LSP that is a link. The one named "AC" goes from A to C."""
    return lsp(
        name, name[0], name[1], path, **keys | {"link": {"id": number} | keys.get("link", {})}
    )


def topology(*chains, lsps=(), egress_label="real", **changes):
    """A chain is "A B C", or that and a table of its links' keys."""
    chains = [(chain, {}) if isinstance(chain, str) else chain for chain in chains]
    tables = {
        "version": 1,
        "routers": list(dict.fromkeys(name for chain, _ in chains for name in chain.split())),
        "interface": {"rsvp": True},
        "link": [{"between": chain.split(), **keys} for chain, keys in chains],
        "lsp": list(lsps),
        "config": {"rsvp": {"egress_label": egress_label}, "link_policy": dict(OPEN_POLICY)},
    }
    for section in ("rsvp", "link_policy"):
        tables["config"][section] |= changes.pop(section, {})
    tables["config"] |= changes.pop("config", {})
    return tables | changes


def network(*chains, settle=5, seed=0, start=True, alter=None, **keys):
    net = Simulation(topology(*chains, **keys), seed=seed, start=False)
    net.log = Log(net)
    net.log.alter = alter
    for router in net.routers.values() if start else ():
        router.start()
    net.run(settle if start else 0)
    return net


def entry(router, name):
    """The table of one LSP in a router's configuration, to edit before a reload."""
    return next(each for each in router.config["lsp"] if each["name"] == name)


def change(net, router, name, settle=5, **keys):
    entry(net[router], name).update(keys)
    net[router].reload()
    net.run(settle)


def add(net, router, settle=5, **keys):
    net[router].config.setdefault("lsp", []).append(net.configs.expand(keys))
    net[router].reload()
    net.run(settle)


def remove(net, router, name, settle=5):
    net[router].config["lsp"].remove(entry(net[router], name))
    net[router].reload()
    net.run(settle)


def states(net):
    return {name: row["state"] for name, row in net.lsps().items()}


def reason(net, name):
    row = net.lsps()[name]
    assert row["state"] == "down"
    return row["reason"]


def links_crossed(net, source, target, choice=0):
    trace = net.trace(source, target, choice)
    assert trace.end == target, trace
    return [link for link, _ in trace.hops]


def depths(net, source, target):
    trace = net.trace(source, target)
    assert trace.end == target, trace
    return [len(stack) for _, stack in trace.hops]


def without_loss(net, seconds, *pairs):
    """Run on, and after every event see that a packet would get through."""

    def probe():
        for source, target in pairs:
            trace = net.trace(source, target)
            assert trace.end == target, (net.now, trace)

    probe()
    net.run(seconds, probe)


def leftovers(router):
    """All that a router still holds for LSPs."""
    lfib, lsr = router.lfib, router.speaker.lsr
    held = {
        "lsps": list(lsr.lsps),
        "sessions": list(lsr.sessions),
        "labels": [n for n, owner in lfib.labels.owners.items() if owner is not Owner.STATIC],
        "entries": [*lfib.ilm, *lfib.ftn, *lfib.tunnels, *lfib.ports],
        "links": [*lsr.links.by_id, *lsr.links.components],
        "announced": [key for ted in router.teds for key in ted.announced],
        "bandwidth": [w.name for w in lsr.links.wires.values() if w.pool.reserved or w.users],
        "peers": [
            str(peer)
            for peer in lsr.transport.peers.values()
            if peer.sides or peer.paths or peer.leases.all or peer.outbox.adverts
        ],
    }
    return {kind: items for kind, items in held.items() if items}


class Said:
    def __init__(self, time, sender, packet, datagram, message):
        self.time, self.sender, self.packet = time, sender, packet
        self.datagram, self.message = datagram, message


class Log:
    """Every message that is sent. `alter(sender, message)` may change one, or drop it by None."""

    def __init__(self, net):
        self.said = []
        self.alter = None
        self._net = net
        net.watch = self._watch

    def of(self, kind, sender=None):
        return [
            each
            for each in self.said
            if each.message.type == kind and sender in (None, each.sender)
        ]

    def last(self, kind, sender=None):
        return self.of(kind, sender)[-1].message

    def kinds(self):
        return {each.message.type for each in self.said}

    def clear(self):
        self.said.clear()

    def _watch(self, sender, packet):
        datagram = Datagram.decode(packet.data)
        if datagram.is_fragment:
            return packet
        whole = decode(datagram.payload)
        messages = [decode(part) for part in whole.bundled] or [whole]
        self.said += [Said(self._net.now, sender, packet, datagram, each) for each in messages]
        if self.alter is None:
            return packet
        messages = [new for each in messages if (new := self.alter(sender, each)) is not None]
        if not messages:
            return None
        parts = tuple(each.encode() for each in messages)
        payload = replace(whole, bundled=parts).encode() if whole.bundled else parts[0]
        return replace(packet, data=replace(datagram, payload=payload).encode())


def rewriting(who, kind, cls, rewrite):
    """An `alter` that replaces each object of a class by what `rewrite` returns: any number."""

    def alter(sender, message):
        return (
            rewritten(message, cls, rewrite) if (sender, message.type) == (who, kind) else message
        )

    return alter


def rewritten(message, cls, rewrite):
    objects = []
    for item in message.objects:
        new = rewrite(item) if isinstance(item, cls) else item
        objects += new if isinstance(new, list) else [new]
    return replace(message, objects=tuple(objects))


def forge(net, sender, receiver, message, source=None):
    """Put a message on the link between two routers, as if the first had sent it."""
    message = rewritten(message, MessageId, lambda _: [])
    source = IPv4Address(source or net.address(sender, receiver))
    alert = message.type in (MessageType.PATH, MessageType.PATH_TEAR)
    datagram = Datagram(
        source, net.address(receiver, sender), IP_PROTOCOL, message.encode(), router_alert=alert
    )
    net[receiver].receive(datagram.encode(), f"to-{sender}")
    net.run(0.1)


def message(kind, *objects):
    return Message(kind, objects, REFRESH_REDUCTION)
