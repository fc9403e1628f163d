"""What the kernel back end refuses, which takes no kernel MPLS to show."""

import pytest

from hlsp.forwarding.backend import BackendError
from hlsp.forwarding.kernel import settings

pytestmark = pytest.mark.root


def test_a_missing_module_is_named(labs, monkeypatch, tmp_path):
    lab = labs({"version": 1, "routers": ["A"]}, start=False)
    with monkeypatch.context() as patch, lab.namespace("A").entered():
        patch.setattr(settings, "NET", tmp_path)
        patch.setenv("PATH", str(tmp_path))  # and so no modprobe
        with pytest.raises(BackendError, match=r"needs mpls_router.*or use dataplane"):
            settings.require_modules()
