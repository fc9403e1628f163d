import pytest

from hlsp.config.ldp import LdpConfig, PrefixList
from hlsp.config.loader import ConfigError, validate
from hlsp.net import Prefix


@pytest.mark.parametrize(
    ("rules", "permitted"),
    [
        (True, "abcd"),
        (False, ""),
        ([], ""),
        (["192.0.2.0/24"], "ab"),
        (["192.0.2.0/24 ge 32"], "b"),
        (["0.0.0.0/0 le 24"], "ac"),
        (["not 192.0.2.1", "192.0.2.0/24"], "a"),
        (["NOT 192.0.2.0/24"], "cd"),
        (["::/0"], "d"),
    ],
)
def test_the_first_rule_that_matches_decides(rules, permitted):
    fecs = {"a": "192.0.2.0/24", "b": "192.0.2.1/32", "c": "192.0.0.0/16", "d": "2001:db8::/32"}
    parsed = PrefixList.parse(rules)
    assert "".join(n for n, fec in fecs.items() if parsed.permits(Prefix.parse(fec))) == permitted
    assert PrefixList.parse(parsed.dump()) == parsed


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"longest_match": "yes"}, "not true, false or a list"),
        ({"longest_mach": True}, "longest_match"),
        ({"accept": ["192.0.2.0/24 ge 8"]}, "24 <= ge <= le <= 32"),
        ({"accept": ["192.0.2.0/24 eq 32"]}, "is not a rule"),
        ({"families": ["ipv6"]}, "needs transport_address_v6"),
        ({"transport_address": "2001:db8::1"}, "use transport_address_v6"),
        ({"targeted": ["2001:db8::1"]}, '"ipv6" in families'),
        ({"targeted": ["224.0.0.2"]}, "not a routable unicast"),
        ({"neighbor": [{"lsr_id": "192.0.2.1"}] * 2}, "listed 2 times"),
        ({"password": "secret" * 14}, "1 to 80 bytes"),
    ],
)
def test_a_wrong_table_is_refused_with_its_cause(table, words):
    with pytest.raises(ConfigError) as caught:
        validate(table, LdpConfig, "ldp")
    assert words in str(caught.value)
    assert "secret" not in str(caught.value)
