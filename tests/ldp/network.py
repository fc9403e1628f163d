"""Many speakers on one fake clock, with shortest-path routes and tables that outlive a daemon."""

import random
from ipaddress import IPv4Address, ip_interface

import msgspec
import networkx
from msgspec.structs import replace

from hlsp.config.ldp import LdpConfig
from hlsp.ldp import actions
from hlsp.ldp.restart import Saved
from hlsp.ldp.speaker import Speaker
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Entry, Neighbor, Owner, Tables
from hlsp.mpls.lfib import Lfib
from hlsp.net import Interface, Prefix
from hlsp.routing import Route
from tests.ldp.rig import DISCARD, LOCAL


class End:
    """One end of a TCP connection. None among the segments stands for the other end's close."""

    def __init__(self, router, number, target):
        self.router, self.number, self.target = router, number, target
        self.other = None
        self.segments = []
        self.reading = False


class Router:
    def __init__(self, network, number, config):
        self.network, self.number, self.config = network, number, config
        self.id = IPv4Address(f"198.18.0.{number}")
        self.service = Prefix.parse(f"192.0.2.{16 * number + 1}")  # others know only its /28
        self.interfaces, self.routes, self.ends, self.keys = {}, {}, {}, {}
        self.disabled = set()
        self.tables = Tables()  # the data plane
        self.speaker = self.saved = None
        self.starts = 0

    def start(self):
        now, first = self.network.now, 10_000 * self.number
        self.starts += 1
        self.lfib = Lfib(LabelAllocator(range(first, first + 10_000)))
        stale = (
            {key: Entry(e.nhlfes, Owner.STALE, bottom_only=e.bottom_only) for key, e in t.items()}
            for t in (self.tables.labels, self.tables.prefixes)
        )
        self.lfib.adopt(Tables({}, *stale))
        self.speaker = Speaker(
            self.id, self.lfib, self.routes, self.interfaces, now, self.starts << 16
        )
        self.configure()
        self.speaker.resume(
            self.saved and msgspec.json.decode(self.saved, type=Saved, dec_hook=lambda k, v: k(v)),
            now,
        )
        self.swept = False

    def configure(self, **changes):
        self.config = self.config | changes
        if self.speaker:
            enabled = frozenset(self.interfaces.keys() - self.disabled)
            self.speaker.configure(LdpConfig.model_validate(self.config), enabled, self.network.now)

    def kill(self):
        for number in list(self.ends):
            self.carry_out(actions.Close(number))
        self.speaker, self.keys = None, {}

    def stop(self):
        self.speaker.shut_down(self.network.now)
        self.turn()
        self.kill()
        self.tables, self.saved = Tables(), None

    def set_routes(self, routes):
        changes = {p: routes.get(p) for p in sorted({*routes, *self.routes})}
        changes = {p: route for p, route in changes.items() if route != self.routes.get(p)}
        self.routes.clear()
        self.routes.update(routes)
        if self.speaker:
            self.speaker.routes_changed(changes)

    def turn(self):
        """What the daemon does when it wakes. Returns whether there was anything to do."""
        speaker, now = self.speaker, self.network.now
        speaker.expire(now)
        due = speaker.take_actions(now)
        if not self.swept and not speaker.restart.recovering:
            self.lfib.sweep(now)
            self.swept = True
        changes = self.lfib.take_changes()
        for table, batch in (
            (self.tables.labels, changes.labels),
            (self.tables.prefixes, changes.prefixes),
        ):
            table.update(batch)
            for key in [key for key, entry in batch.items() if entry is None]:
                del table[key]
        if speaker.node.unsaved:
            speaker.node.unsaved = False
            self.saved = msgspec.json.encode(speaker.snapshot(), enc_hook=str)
        for action in due:
            self.carry_out(action)
        return bool(due or changes)

    def carry_out(self, action):
        match action:
            case actions.SendHello(channel, data):
                self.network.hello(self, channel.interface, data)
            case actions.SetKey(address, key):
                self.keys[address] = key
            case actions.Connect(number, address):
                self.ends[number] = End(self, number, self.network.by_id[address])
            case actions.Send(number, data):
                self.ends[number].other.segments.append(data)
            case actions.SetReading(number, reading):
                self.ends[number].reading = reading
            case actions.Close(number):
                if other := self.ends.pop(number).other:
                    other.segments.append(None)


class Network:
    """Routers are numbered from 1. Router a's interface toward b is "to-b"."""

    def __init__(self, links, seed=0, **config):
        self.now = 0.0
        self.random = random.Random(seed)
        self.links = [tuple(sorted(link)) for link in links]
        self.down, self.silent = set(), set()  # links with no carrier; links that lose everything
        self.loss = 0.0  # of Hellos
        self.watch = lambda: None  # called after every turn of every router
        numbers = sorted({number for link in links for number in link})
        self.routers = {n: Router(self, n, {"longest_match": True} | config) for n in numbers}
        self.by_id = {router.id: router for router in self.routers.values()}
        for a, b in [*self.links, *(link[::-1] for link in self.links)]:
            address = ip_interface(f"{self.address(a, b)}/24")
            self.routers[a].interfaces[f"to-{b}"] = Interface(f"to-{b}", b, addresses=(address,))
        self.reroute()
        for router in self.routers.values():
            router.start()

    def __getitem__(self, number):
        return self.routers[number]

    def address(self, a, b):
        return IPv4Address(f"198.19.{self.links.index((min(a, b), max(a, b)))}.{a}")

    def graph(self, without):
        graph = networkx.Graph([link for link in self.links if link not in without])
        graph.add_nodes_from(self.routers)
        return graph

    def set_link(self, link, *, up):
        self.down = self.down - {link} if up else self.down | {link}
        for a, b in (link, link[::-1]):
            router, name = self.routers[a], f"to-{b}"
            router.interfaces[name] = replace(router.interfaces[name], up=up)
            if router.speaker:
                router.speaker.interfaces_changed(self.now)
        self.reroute()

    def reroute(self):
        graph = self.graph(self.down)
        distance = dict(networkx.all_pairs_shortest_path_length(graph))
        for a, router in self.routers.items():
            routes = {}
            for z in distance[a]:
                nearer = [b for b in sorted(graph[a]) if distance[b][z] < distance[a][z]]
                route = Route(
                    next_hops=tuple(Neighbor(f"to-{b}", self.address(b, a)) for b in nearer)
                )
                routes[Prefix.of(self[z].id)] = route if nearer else LOCAL
                routes[self[z].service.shortened(28)] = route if nearer else DISCARD
            router.set_routes(routes | {router.service: LOCAL})

    def carries(self, a, b):
        link = min(a, b), max(a, b)
        return link not in self.down and link not in self.silent

    def hello(self, sender, interface, data):
        receiver, name = self[int(interface[3:])], f"to-{sender.number}"
        heard = receiver.speaker and name not in receiver.disabled
        if (
            heard
            and self.carries(sender.number, receiver.number)
            and self.random.random() >= self.loss
        ):
            source = self.address(sender.number, receiver.number)
            receiver.speaker.receive_hello(name, source, data, self.now)

    def step(self):
        """Each router, in a random order, reads some of what awaits it. False if all is quiet."""
        busy = False
        running = [router for router in self.routers.values() if router.speaker]
        for router in self.random.sample(running, len(running)):
            for end in list(router.ends.values()):
                busy |= self._deliver(end)
            deadline = router.speaker.next_deadline()
            if router.turn() or (deadline is not None and deadline <= self.now):
                busy = True
                self.watch()
        return busy

    def run(self, seconds):
        end = self.now + seconds
        while True:
            while self.step():
                pass
            if self.now >= end:
                return
            deadlines = (r.speaker.next_deadline() for r in self.routers.values() if r.speaker)
            self.now = max(self.now, min([end, *filter(None, deadlines)]))

    def follow(self, number, fec):
        """Where packets for `fec` lose their labels, by every path. None stands for a drop."""
        entry = self[number].tables.prefixes.get(fec)
        return self._onward(entry, len(self.routers)) if entry else {number}

    def _onward(self, entry, ttl):
        ends = set()
        for nhlfe in entry.nhlfes:
            router = self[int(nhlfe.link.interface[3:])]
            if nhlfe.labels in ((), (0,)):
                ends.add(router.number)
            elif (further := router.tables.labels.get(nhlfe.labels[0])) is None or not ttl:
                ends.add(None)
            else:
                ends |= self._onward(further, ttl - 1) or {router.number}
        return ends

    def _deliver(self, end):
        router, far = end.router, end.target
        if (end.other and not end.segments) or not self.carries(router.number, far.number):
            return False
        speaker = router.speaker
        if end.other is None:
            if far.speaker is None:
                speaker.disconnected(end.number, "connection refused", self.now)
            elif far.keys.get(router.id) != router.keys.get(far.id):
                return False
            else:
                number = far.speaker.accept(router.id, self.now)
                end.other = far.ends[number] = End(far, number, router)
                end.other.other = end
                speaker.connected(end.number, self.now)
        elif not end.reading:
            return False
        elif (data := end.segments.pop(0)) is None:
            speaker.disconnected(end.number, "it closed the connection", self.now)
        else:
            cut = self.random.randint(1, 3 * len(data))
            end.segments[:0] = filter(None, [data[cut:]])
            speaker.receive(end.number, data[:cut], self.now)
        return True
