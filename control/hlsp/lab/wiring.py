"""The namespaces, veth pairs, addresses and routes of a plan.

A link is two veth pairs, joined by a bridge in a namespace of its own. tcpdump on a router cannot
see what XDP redirects, but on that bridge it sees every frame as a wire would carry it.
"""

from hlsp.forwarding.xdp.devices import ethtool
from hlsp.lab import namespace
from hlsp.lab.namespace import LabError, Namespace
from hlsp.lab.plan import End, Link, Node, Plan, Route
from hlsp.lab.topology import WIRES

_ETHTOOL_STXCSUM = 0x17
_ETHTOOL_SGRO = 0x2C

_NO_DAD = {"ipv6/conf/all/accept_dad": 0, "ipv6/conf/default/accept_dad": 0}
_NODE = _NO_DAD | {
    "ipv4/conf/all/rp_filter": 0,  # an LSP may have no route back
    "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/all/keep_addr_on_down": 1,
    "ipv6/conf/default/router_solicitations": 0,
}
_ROUTER = {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1}
_SILENT = {
    "ipv6/conf/default/disable_ipv6": 1,
    "bridge/bridge-nf-call-iptables": 0,
    "bridge/bridge-nf-call-ip6tables": 0,
}


def namespace_of(lab: str, node: str) -> Namespace:
    return Namespace(f"hlsp.{lab}.{node}")


def namespaces_of(lab: str) -> list[Namespace]:
    return Namespace.starting_with(f"hlsp.{lab}.")


def prepare_for_xdp(interface: str) -> None:
    """Make a veth of this thread's namespace behave as a NIC does.

    It must finish its checksums, since XDP on its peer forwards frames as they are. And it takes
    frames that XDP redirects only while GRO is on.
    """
    ethtool(interface, _ETHTOOL_STXCSUM, 0)
    ethtool(interface, _ETHTOOL_SGRO, 1)


class Wiring:
    def __init__(self, lab: str, plan: Plan) -> None:
        self._lab = lab
        self._plan = plan
        self._tapped = plan.topology.taps
        self.wires = namespace_of(lab, WIRES)

    def namespace(self, node: str) -> Namespace:
        return namespace_of(self._lab, self._plan.node(node).name)

    def build(self) -> None:
        nodes = self._plan.nodes.values()
        names = [self.wires.name, *(self.namespace(node.name).name for node in nodes)]
        namespace.run("ip", "-batch", "-", stdin="".join(f"netns add {n}\n" for n in names))
        self.wires.sysctl(_SILENT)
        for node in nodes:
            self.namespace(node.name).sysctl(_NODE | (_ROUTER if node.is_router else {}))
        self.wires.ip(line for link in self._plan.links.values() for line in self._lay(link))
        if self._tapped:
            with self.wires.entered():
                for link in self._plan.links.values():
                    for end in link.ends:
                        prepare_for_xdp(self.port(end))
        for node in nodes:
            self._configure(node)

    def port(self, end: End) -> str:
        """The interface among the wires that receives what `end` sends."""
        if not self._tapped:
            raise LabError("this needs a tap on the link, but the topology says `taps = false`")
        link = self._plan.links[end.link]
        return f"w{link.number}.{link.ends.index(end)}"

    def cut(self, link: Link, *, silently: bool) -> None:
        if self._tapped or silently:
            change = "nomaster" if silently else "down"
            self.wires.ip(f"link set dev {self.port(end)} {change}" for end in link.ends)
        else:
            end = link.ends[0]
            self.namespace(end.node).ip([f"link set dev {end.interface} down"])

    def repair(self, link: Link) -> None:
        if self._tapped:
            self.wires.ip(self._plug(link))
        else:
            end = link.ends[0]
            node = self._plan.nodes[end.node]
            routes = [r for r in node.routes if any(hop.link == link.name for hop in r.via)]
            self.namespace(end.node).ip(  # the kernel dropped them as the interface went down
                [f"link set dev {end.interface} up", *(self._route(route) for route in routes)]
            )

    def _lay(self, link: Link) -> list[str]:
        # The kernel reports lost carrier up to a second late if a veth has its peer's index.
        index = 1000 + 4 * link.number
        mtu = link.spec.mtu
        halves = [
            f"name {end.interface} index {index + side} mtu {mtu} "
            f"netns {self.namespace(end.node).name}"
            for side, end in enumerate(link.ends)
        ]
        if not self._tapped:
            return [f"link add {halves[0]} type veth peer {halves[1]}"]
        return [
            f"link add name {_bridge(link)} up type bridge mcast_snooping 0",
            *(
                f"link add name {self.port(end)} index {index + 2 + side} mtu {mtu} "
                f"type veth peer {halves[side]}"
                for side, end in enumerate(link.ends)
            ),
            *self._plug(link),
        ]

    def _plug(self, link: Link) -> list[str]:
        return [f"link set dev {self.port(end)} master {_bridge(link)} up" for end in link.ends]

    def _configure(self, node: Node) -> None:
        space = self.namespace(node.name)
        with space.entered():
            for end in node.ends:
                prepare_for_xdp(end.interface)
        lines = ["link set dev lo up", *(f"address add {own} dev lo" for own in node.loopbacks)]
        for end in node.ends:
            lines += [f"address add {own} dev {end.interface}" for own in end.addresses]
            lines.append(f"link set dev {end.interface} up")
        space.ip(lines + [self._route(route) for route in node.routes])

    def _route(self, route: Route) -> str:
        hops = " ".join(f"nexthop via {end.address(route.prefix.version)}" for end in route.via)
        return f"route replace {route.prefix} proto static {hops}"


def _bridge(link: Link) -> str:
    return link.name if len(link.name) < 16 else f"link{link.number}"
