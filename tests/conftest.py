"""What tests need of the machine, and labs that clean up and report their logs.

On a laptop, a test that lacks root or a tool skips and says why. scripts/test sets
HLSP_TEST_STRICT, and then it fails.
"""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from hlsp.lab.network import Lab
from hlsp.lab.process import PATIENCE

_LIVE_LABS = []


def _lacking(reason):
    if os.environ.get("HLSP_TEST_STRICT"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*tools): programs that must be installed, or 'bcc'")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("guest"):
            item.add_marker(pytest.mark.timeout(120 * PATIENCE))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    guest = item.get_closest_marker("guest")
    if os.geteuid() and (guest or item.get_closest_marker("root")):
        _lacking("needs root")
    if guest and not Path("/proc/sys/net/mpls").exists():
        _lacking("needs kernel MPLS: run it with scripts/guest")
    for marker in item.iter_markers("needs"):
        for tool in marker.args:
            if not _installed(tool):
                _lacking(f"needs {tool}, which `scripts/setup --tests` installs")


def _installed(tool):
    if tool == "bcc":
        return Path("/usr/lib/python3/dist-packages/bcc").exists()
    if tool == "frr":
        return Path("/usr/lib/frr/zebra").exists()
    return shutil.which(tool)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        report.sections += [(f"logs of lab {lab.name}", lab.logs()) for lab in _LIVE_LABS]
    return report


def _labs():
    with ExitStack() as stack:

        def build(*arguments, **keywords):
            lab = stack.enter_context(Lab(*arguments, **keywords))
            _LIVE_LABS.append(lab)
            stack.callback(_LIVE_LABS.remove, lab)
            return lab

        if os.geteuid():
            _lacking("needs root")
        yield build


@pytest.fixture
def labs():
    """Call it as `Lab` is called. The lab is up, and is removed after the test."""
    yield from _labs()


@pytest.fixture(scope="module")
def module_labs():
    """The same, for a lab that a module's tests share."""
    yield from _labs()


@pytest.fixture(scope="session")
def captures():
    """Other implementations' traffic. It is not part of the project, so it may be absent."""
    default = Path(__file__).parents[2] / "shared" / "captures"
    path = Path(os.environ.get("HLSP_CAPTURES", default))
    if not path.is_dir():
        pytest.skip(f"no captures at {path}; HLSP_CAPTURES names their folder")
    return path
