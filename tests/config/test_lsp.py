import pytest

from hlsp.config.loader import ConfigError, validate
from hlsp.config.lsp import Hop
from hlsp.config.router import RouterConfig


def router(*lsps, **tables):
    lsps = [{"name": f"L{n}", "to": "192.0.2.2"} | keys for n, keys in enumerate(lsps, 1)]
    return validate({"router_id": "192.0.2.1", "lsp": lsps} | tables, RouterConfig, "pe1.toml")


@pytest.mark.parametrize(
    "text", ["198.51.100.2", "192.0.2.1%12", "192.0.2.7 loose", "192.0.2.1%12 loose", "2001:db8::1"]
)
def test_a_hop_reads_back_as_it_was_written(text):
    assert str(Hop.parse(f" {text.upper()} ")) == text


@pytest.mark.parametrize(
    ("lsps", "words"),
    [
        ([{"to": "192.0.2.1"}], "`to` is this router itself"),
        ([{}, {"name": "L1"}], 'lsp "L1": is listed 2 times'),
        ([{"path": ["192.0.2.3%0"]}], "does not end in a link ID"),
        ([{"path": ["192.0.2.3 lose"]}], "is not a hop"),
        ([{"path": ["192.0.2.3"], "hop_by_hop": True}], "has no `path`"),
        ([{"setup_priority": 1, "hold_priority": 2}], "preempt each other"),
        ([{"link": {}}], "either an `id` or an `address`"),
        ([{"link": {"id": 1, "igp": 7}}], "set `advertise = true`"),
        ([{"link": {"id": 1, "c_type": 1}}], "C-Type 1 can only ask"),
        ([{"link": [{"id": 1}, {"id": 2}]}], "needs an `igp` of its own"),
        ([{"link": {"id": 1, "stitching": True}, "prefixes": ["203.0.113.0/24"]}], "no `prefixes`"),
        ([{"link": {"id": 1, "adjacency": True}, "bidirectional": False}], "needs a bidirectional"),
        (
            [{"name": "far too long a name", "link": {"id": 1, "adjacency": True}}],
            "set `interface`",
        ),
        ([{"link": {"id": 1}}] * 2, '1 already belongs to the link of "L1"'),
        ([{"link": {"id": 1, "component": 5}}] * 2, '5 already belongs to the link of "L1"'),
        (
            [
                {"link": {"id": 1, "component": 5}},
                {"link": {"id": 1, "component": 6}, "owner": "x"},
            ],
            'it is bundled with "L1"',
        ),
        (
            [{"link": {"id": n}, "path": [f"192.0.2.1%{3 - n}"]} for n in (1, 2)],
            "circular nesting: L1 in L2 in L1",
        ),
        ([{"standby_for": "nobody"}], "there is no such LSP"),
        ([{}, {"standby_for": "L1", "weight": 2}], "from its primary"),
    ],
)
def test_lsps_that_cannot_work_are_refused_with_the_cause(lsps, words):
    with pytest.raises(ConfigError, match=r"^pe1\.toml") as refusal:
        router(*lsps)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("policy", "words"),
    [({"id_pool": [9, 1]}, "is after its last"), ({"ipv4_pool": "2001:db8::/64"}, "not IPv4")],
)
def test_a_wrong_pool_is_refused(policy, words):
    with pytest.raises(ConfigError, match=words):
        router(link_policy=policy)


def test_a_hop_that_names_a_missing_link_of_our_own_is_doubted():
    paths = [["192.0.2.1%1", "192.0.2.2%9"], ["192.0.2.1%1000000"], ["192.0.2.1%43"]]
    config = router({"link": {"id": 1}}, *({"path": path} for path in paths))
    assert list(config.doubts()) == [
        'lsp "L4": hop 1 is 192.0.2.1%43, but 192.0.2.1 has no link 43'
    ]
