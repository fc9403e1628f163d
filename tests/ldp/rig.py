"""One speaker on a fake clock, with scripted peers that speak to it in bytes."""

from ipaddress import IPv4Address, ip_address, ip_interface

from hlsp.config.ldp import LdpConfig
from hlsp.ldp import actions, views
from hlsp.ldp.speaker import Speaker
from hlsp.ldp.wire.addresses import AddressMessage
from hlsp.ldp.wire.hello import Hello
from hlsp.ldp.wire.labels import LabelMapping, LabelRelease, LabelWithdraw
from hlsp.ldp.wire.pdu import decode_pdu, encode_pdu, pdu_size
from hlsp.ldp.wire.session import CAPABILITIES, Initialization, KeepAlive, Notification
from hlsp.ldp.wire.tlv import LdpId
from hlsp.mpls.allocator import LabelAllocator
from hlsp.mpls.entries import Neighbor
from hlsp.mpls.lfib import Lfib
from hlsp.net import Interface, Prefix
from hlsp.routing import Route, RouteKind

P = Prefix.parse
ROUTER = IPv4Address("198.18.0.10")
ENABLED = frozenset({"e0", "e1", "e2"})
LOCAL = Route(RouteKind.LOCAL, interface="lo")
DISCARD = Route(RouteKind.BLACKHOLE)
OUTSIDE = Route(next_hops=(Neighbor("e3", ip_address("198.19.3.2")),))  # e3 runs no LDP
DUAL_STACK = {"families": ["ipv4", "ipv6"], "transport_address_v6": "2001:db8::10"}


def via(*peers):
    return Route(next_hops=tuple(peer.link for peer in peers))


class Rig:
    def __init__(self, labels=range(1000, 200_000), prefixes=1 << 18, **config):
        self.now = 0.0
        self.routes = {}
        self.interfaces = {
            f"e{n}": Interface(
                f"e{n}",
                n,
                addresses=(ip_interface(f"198.19.{n}.10/24"), ip_interface("fe80::a/64")),
            )
            for n in range(4)
        }
        self.lfib = Lfib(LabelAllocator(labels), prefixes)
        self.speaker = Speaker(ROUTER, self.lfib, self.routes, self.interfaces, self.now)
        self.counters = self.speaker.node.counters
        self.peers = []
        self.actions = []
        self.config = {}
        self.configure(**config)

    def configure(self, enabled=ENABLED, **changes):
        self.config |= changes
        self.speaker.configure(LdpConfig.model_validate(self.config), enabled, self.now)
        self.settle()

    def peer(self, number, interface="e0", **offer):
        """A peer whose session is operational. One numbered below 10 is the passive end."""
        peer = Peer(self, number, interface)
        peer.open(**offer)
        return peer

    def route(self, prefix, route, settle=True):
        if route is None:
            self.routes.pop(P(prefix), None)
        else:
            self.routes[P(prefix)] = route
        self.speaker.routes_changed({P(prefix): route})
        if settle:
            self.settle()

    def settle(self):
        while True:
            self.speaker.expire(self.now)
            due = self.speaker.take_actions(self.now)
            self.actions += due
            for action in due:
                for peer in self.peers:
                    peer.see(action)
            deadline = self.speaker.next_deadline()
            if not due and (deadline is None or deadline > self.now):
                return

    def wait(self, seconds):
        """Each second, the peers say that they are alive, unless they have been told not to."""
        end = self.now + seconds
        while self.now < end:
            before = int(self.now)
            self.now = min(end, before + 1, self.speaker.next_deadline() or end)
            for peer in self.peers if int(self.now) > before else ():
                peer.tick()
            self.settle()

    def hellos(self):
        sent = (action for action in self.actions if isinstance(action, actions.SendHello))
        return [(each.channel, decode_pdu(each.data).messages[0]) for each in sent]

    def binding(self, fec):
        return views.binding(self.speaker, P(fec))

    def pushes(self, fec):
        """The FTN's next hops, as {link: labels}."""
        return _ways(self.lfib.ftn.get(P(fec)))

    def swaps(self, fec):
        """The same for the FEC's local label."""
        return _ways(self.lfib.ilm.get(self.speaker.bindings.local.bound.get(P(fec))))


def _ways(entry):
    return entry and {nhlfe.link: nhlfe.labels for nhlfe in entry.nhlfes}


class Peer:
    """With no interface, it is a targeted peer."""

    def __init__(self, rig, number, interface="e0"):
        self.rig = rig
        self.id = LdpId(IPv4Address(f"198.18.0.{number}"))
        self.transport = self.id.lsr_id
        self.address = (
            ip_address(f"198.19.{interface[1]}.{number}") if interface else self.transport
        )
        self.link = Neighbor(interface, self.address)
        self.interface = interface
        self.greeting = Hello(15, not interface, not interface, transport_v4=self.transport)
        self.says_hello = self.keeps_alive = self.releases = True
        self.connection = None
        self.connects_seen = []  # when the speaker tried to connect
        self.labels = {}
        self.inbox = []
        self.pdu_sizes = []
        rig.peers.append(self)

    @property
    def view(self):
        peer = self.rig.speaker.peers.by_id.get(self.id)
        return peer and views.neighbor(peer, self.rig.now)

    @property
    def up(self):
        return bool(self.view) and self.view.state == "operational"

    def hello(self, greeting=None, source=None):
        data = encode_pdu(self.id, greeting or self.greeting)
        self.rig.speaker.receive_hello(self.interface, source or self.address, data, self.rig.now)
        self.rig.settle()

    def connect(self):
        self.hello()
        self.labels = {}
        if self.view.role == "passive":
            self.connection = self.rig.speaker.accept(self.transport, self.rig.now)
        else:
            self.rig.speaker.connected(self.connection, self.rig.now)
        self.rig.settle()

    def open(self, **offer):
        self.connect()
        offer = {"keepalive_time": 30, "capabilities": CAPABILITIES} | offer
        self.send(Initialization(LdpId(ROUTER), **offer), KeepAlive())
        self.send(AddressMessage(self.address.version, (self.address,)))
        assert self.up

    def hang_up(self):
        self.rig.speaker.disconnected(self.connection, "it closed the connection", self.rig.now)
        self.rig.settle()

    def write(self, data, settle=True):
        self.rig.speaker.receive(self.connection, data, self.rig.now)
        if settle:
            self.rig.settle()

    def send(self, *messages, settle=True):
        self.write(encode_pdu(self.id, *messages), settle)

    def map(self, fec, label):
        self.send(LabelMapping((P(fec),), label))

    def withdraw(self, fec, label=None):
        self.send(LabelWithdraw((P(fec),), label))

    def take(self, *kinds):
        """The messages of those kinds that have come since the last call."""
        found, self.inbox = [each for each in self.inbox if isinstance(each, kinds)], []
        return found

    def statuses(self):
        return [notification.status for notification in self.take(Notification)]

    def tick(self):
        if self.says_hello:
            self.hello()
        if self.keeps_alive and self.up:
            self.send(KeepAlive())

    def see(self, action):
        match action:
            case actions.Connect(connection, self.transport):
                self.connection = connection
                self.connects_seen.append(self.rig.now)
            case actions.Close(self.connection):
                self.connection, self.labels = None, {}
            case actions.Send(self.connection, data):
                while size := pdu_size(data):
                    self.pdu_sizes.append(size)
                    for message in decode_pdu(data).messages:
                        self._read(message)
                    data = data[size:]

    def _read(self, message):
        self.inbox.append(message)
        if isinstance(message, LabelMapping):
            self.labels[message.fecs[0]] = message.label
        elif isinstance(message, LabelWithdraw):
            assert self.labels.pop(message.fecs[0]) == message.label
            if self.releases:
                self.send(LabelRelease(message.fecs, message.label), settle=False)
