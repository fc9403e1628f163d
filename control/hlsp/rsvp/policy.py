"""Judges LSP_TUNNEL_INTERFACE_ID objects: a Path's at the egress, and a Resv's at the ingress.

Each refusal is one value of error 38 (RFC 6107, 3.6).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address

from hlsp.config.lsp import LinkConfig, Plane
from hlsp.config.rsvp import Family, Feature, LinkPolicy, LinkRule, Use
from hlsp.rsvp.failure import RefusalError
from hlsp.rsvp.wire import Actions, ComponentLink, IgpInstance, LinkTlv, Problem, Unnumbered
from hlsp.rsvp.wire import LspTunnelInterfaceId as LinkObject
from hlsp.te.database import SAME_INSTANCE, Identifier, Instances

# Each use: the error if it is not supported, and if it is not allowed.
_ERRORS = {
    Use.ADVERTISE: (Problem.ADVERTISEMENT_NOT_SUPPORTED, Problem.ADVERTISEMENT_NOT_ALLOWED),
    Use.TE_LINK: (Problem.TE_LINK_NOT_SUPPORTED, Problem.TE_LINK_NOT_ALLOWED),
    Use.ADJACENCY: (Problem.ADJACENCY_NOT_SUPPORTED, Problem.ADJACENCY_NOT_ALLOWED),
    Use.BUNDLE: (Problem.BUNDLE_NOT_SUPPORTED, Problem.BUNDLE_NOT_ALLOWED),
    Use.STITCHING: (Problem.STITCHING_NOT_SUPPORTED, Problem.STITCHING_NOT_SUPPORTED),
}
# The flag for each use, and whether it asks for that use by being set.
_FLAGS = {
    Use.ADVERTISE: (Actions.PRIVATE, False),
    Use.TE_LINK: (Actions.NOT_TE_LINK, False),
    Use.ADJACENCY: (Actions.ROUTING_ADJACENCY, True),
    Use.BUNDLE: (Actions.BUNDLE, True),
    Use.STITCHING: (Actions.STITCHING, True),
}


def uses_of(link: LinkObject) -> list[Use]:
    actions = link.actions or Actions(0)
    return [use for use, (flag, when_set) in _FLAGS.items() if (flag in actions) == when_set]


def identifier_of(link: LinkObject) -> Identifier:
    return link.interface.interface_id if isinstance(link.interface, Unnumbered) else link.interface


def instance_of(link: LinkObject) -> int | None:
    """A private link's IGP instance is ignored (3.2)."""
    private = Use.ADVERTISE not in uses_of(link)
    return None if private or link.igp_instance == SAME_INSTANCE else link.igp_instance


def family_of(identifier: Identifier) -> Family:
    if isinstance(identifier, int):
        return Family.UNNUMBERED
    return Family.IPV4 if identifier.version == 4 else Family.IPV6


def link_object(
    router_id: IPv4Address, identifier: Identifier, actions: Actions | None, *tlvs: LinkTlv
) -> LinkObject:
    interface = Unnumbered(router_id, identifier) if isinstance(identifier, int) else identifier
    return LinkObject(interface, actions, tlvs)


def forward_object(router_id: IPv4Address, link: LinkConfig) -> LinkObject:
    if link.c_type == 1:
        return link_object(router_id, link.identifier, None)
    wanted = {
        Use.ADVERTISE: link.advertise,
        Use.TE_LINK: link.te_link and link.plane is not Plane.CONTROL,
        Use.ADJACENCY: link.adjacency,
        Use.BUNDLE: link.component is not None,
        Use.STITCHING: link.stitching,
    }
    actions = Actions(sum(flag for use, (flag, on) in _FLAGS.items() if wanted[use] == on))
    tlvs: list[LinkTlv] = [] if link.igp is None else [IgpInstance(link.igp)]
    tlvs += [] if link.component is None else [ComponentLink(link.component)]
    return link_object(router_id, link.identifier, actions, *tlvs)


def rules_for(ingress: IPv4Address, policy: LinkPolicy) -> list[LinkRule]:
    rules = (policy, *policy.rule)
    return [rule for rule in rules if any(ingress in prefix for prefix in rule.accept_from)]


def judge_path(
    links: Sequence[LinkObject],
    ingress: IPv4Address,
    policy: LinkPolicy,
    teds: Instances,
    *,
    two_way: bool,
) -> None:
    """The egress takes nobody's word: a link needs a rule that allows all of it (section 4)."""
    rules = rules_for(ingress, policy)
    for link in links:
        _raise_first(_unsupported(link, policy, teds, two_way))
        objections = [list(_disallowed(link, rule, teds)) for rule in rules]
        if not rules:
            asked = uses_of(link) or [Use.TE_LINK]
            _raise_first([_ERRORS[asked[0]][1]], f"`link_policy` does not accept {ingress}")
        fewest = min(objections, key=len)
        _raise_first(fewest)
    named = [teds.get(instance_of(link)) for link in links if Use.ADVERTISE in uses_of(link)]
    if len(set(named)) < len(named) or len(links) - len(named) > 1:
        raise RefusalError(Problem.IGP_INSTANCE_NOT_ALLOWED, "two links name one IGP instance")
    if len({Use.STITCHING in uses_of(link) for link in links}) > 1:
        raise RefusalError(Problem.STITCHING_NOT_SUPPORTED, "it is to be both nested and stitched")
    if sum(Use.ADJACENCY in uses_of(link) for link in links) > 1:
        raise RefusalError(Problem.ADJACENCY_NOT_SUPPORTED, "it is to be two routing adjacencies")


def judge_resv(forward: Sequence[LinkObject], reverse: Sequence[LinkObject]) -> None:
    if len(reverse) < len(forward):
        raise RefusalError(
            Problem.HIERARCHY_NOT_SUPPORTED,
            "the egress gave no identifier for the link: it knows neither RFC 6107 nor RFC 3477",
        )
    for ours, theirs in zip(forward, reverse, strict=False):
        for problem in _mismatches(ours, theirs):
            words = f"{problem.words} (error 38/{problem.error_value})"
            raise RefusalError(problem, f"the egress's Resv is refused: {words}")


def _mismatches(ours: LinkObject, theirs: LinkObject) -> Iterator[Problem]:
    identifier = identifier_of(theirs)
    if family_of(identifier) != family_of(identifier_of(ours)) or not _is_identifier(identifier):
        yield Problem.ADDRESS_FAMILY_NOT_SUPPORTED
    if ours.components:
        yield from _component_faults(theirs)
        if family_of(ours.components[0]) != family_of(theirs.components[0]):
            yield Problem.COMPONENT_FAMILY_NOT_SUPPORTED


def _raise_first(problems: Iterable[Problem], why: str = "") -> None:
    for problem in problems:
        raise RefusalError(problem, f"{problem.words}: {why}" if why else "")


def _unsupported(
    link: LinkObject, policy: LinkPolicy, teds: Instances, two_way: bool
) -> Iterator[Problem]:
    uses = uses_of(link)
    yield from (_ERRORS[use][0] for use in uses if Feature(use) in policy.unsupported)
    nests = Use.TE_LINK in uses and Use.STITCHING not in uses
    if nests and Feature.HIERARCHY in policy.unsupported:
        yield Problem.HIERARCHY_NOT_SUPPORTED
    if Use.ADJACENCY in uses and not two_way:
        yield Problem.ADJACENCY_NOT_SUPPORTED
    if teds.get(instance_of(link)) is None:
        yield Problem.IGP_INSTANCE_UNKNOWN
    if not _is_identifier(identifier_of(link)):
        yield Problem.ADDRESS_FAMILY_NOT_SUPPORTED
    if Use.BUNDLE in uses:
        yield from _component_faults(link)


def _disallowed(link: LinkObject, rule: LinkRule, teds: Instances) -> Iterator[Problem]:
    uses, instance = uses_of(link), instance_of(link)
    yield from (_ERRORS[use][1] for use in uses if use not in rule.allow)
    if family_of(identifier_of(link)) not in rule.families:
        yield Problem.ADDRESS_FAMILY_NOT_SUPPORTED
    if teds.get(instance) is not teds.default and instance not in rule.igp:
        yield Problem.IGP_INSTANCE_NOT_ALLOWED
    if Use.BUNDLE in uses and family_of(link.components[0]) not in rule.families:
        yield Problem.COMPONENT_FAMILY_NOT_SUPPORTED


def _component_faults(link: LinkObject) -> Iterator[Problem]:
    components = link.components
    if not components:
        yield Problem.COMPONENT_MISSING
    elif (
        components[1:] or components[0] == identifier_of(link) or not _is_identifier(components[0])
    ):
        yield Problem.COMPONENT_NOT_VALID


def _is_identifier(identifier: Identifier) -> bool:
    if isinstance(identifier, int):
        return identifier != 0
    return not (identifier.is_unspecified or identifier.is_multicast or identifier.is_loopback)
