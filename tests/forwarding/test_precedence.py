from hypothesis import given
from hypothesis import strategies as st

from hlsp.forwarding.precedence import Precedence
from hlsp.net import Prefix

TEXTS = "0.0.0.0/0 198.18.0.0/15 198.18.0.0/24 198.18.0.1/32 198.19.0.0/24 ::/0 2001:db8::/32"
PREFIXES = [Prefix.parse(text) for text in TEXTS.split()]


@given(st.lists(st.tuples(st.booleans(), st.sampled_from(PREFIXES), st.booleans()), max_size=30))
def test_the_prefixes_that_it_names_are_enough_to_keep_the_winners_current(steps):
    routes, labelled, winners = {}, set(), set()
    precedence = Precedence(routes)
    for is_route, prefix, present in steps:
        if is_route:
            routes[prefix] = "a route"
            if not present:
                del routes[prefix]
            affected = precedence.follow({prefix: routes.get(prefix)})
        else:
            labelled = labelled | {prefix} if present else labelled - {prefix}
            affected = precedence.label(prefix, labelled=present)
        winners = winners - {*affected} | {each for each in affected if precedence.wins(each)}
        assert winners == {
            route
            for route in routes
            for wide in labelled
            if wide.version == route.version and wide != route and wide.covers(route)
        }
