import os

import pytest

from tests.forwarding.xdp.rig import Rig

_RIGS = []


@pytest.fixture
def rig():
    """One for all tests, since the verifier takes a while."""
    assert not os.geteuid(), "mark the test as needing root"
    if not _RIGS:
        _RIGS.append(Rig(prefixes=1000, links=100))
    _RIGS[0].reset()
    return _RIGS[0]
