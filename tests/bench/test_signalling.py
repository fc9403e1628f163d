import json

import pytest

from hlsp.lab.namespace import run
from hlsp.lab.router import HLSP

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc", "frr"), pytest.mark.timeout(300)]


@pytest.mark.parametrize(
    ("part", "measured"),
    [
        ("ldp", ["ldp_time_vs_frr", "ldp_memory_vs_frr", "ldp_next_hop_change_seconds"]),
        ("rsvp", ["rsvp_setup_seconds", "rsvp_label_change_ms"]),
        ("startup", ["start_seconds", "status_seconds"]),
    ],
)
def test_each_part_runs(part, measured):
    sizes = "--fecs", "50", "--lsps", "20", "--idle", "0.1", "--rounds", "1"
    done = run(*HLSP, "bench", "signalling", "--only", part, *sizes, "--json", timeout=300)
    report = json.loads(done.stdout)
    assert all(report[name] > 0 for name in measured)
    assert ("rsvp_setup_seconds" in report) == (part == "rsvp")
