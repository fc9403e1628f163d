from pathlib import Path

import pytest

from hlsp.config.router import RouterConfig
from hlsp.daemon.configuration import Configuration
from hlsp.errors import HlspError


def lsp(name, **keys):
    return {"name": name, "to": "192.0.2.2", **keys}


def file(*lsps):
    return RouterConfig.model_validate({"router_id": "192.0.2.1", "lsp": lsps})


def rates(configuration):
    return {each.name: each.bandwidth for each in configuration.merged().lsp}


@pytest.fixture
def base():
    return Configuration(Path("pe1.toml"), file(lsp("filed", link={"id": 1})))


def test_adding_an_lsp_again_changes_it(base):
    changed = base.with_lsp(lsp("added")).with_lsp(lsp("added", bandwidth=5))
    assert rates(changed) == {"filed": 0, "added": 5}
    assert rates(changed.without_lsp("added")) == {"filed": 0}


def test_the_files_lsps_cannot_be_changed_by_a_client(base):
    with pytest.raises(HlspError, match=r'"filed" belongs to pe1\.toml'):
        base.with_lsp(lsp("filed"))
    with pytest.raises(HlspError, match=r'"filed" belongs to pe1\.toml'):
        base.without_lsp("filed")


def test_an_added_lsp_that_the_file_takes_up_becomes_the_files(base):
    adopted = base.with_lsp(lsp("added")).with_file(file(lsp("added", bandwidth=7)))
    assert (rates(adopted), adopted.added) == ({"added": 7}, {})


def test_a_saved_lsp_that_the_file_contradicts_does_not_stop_the_others(base, caplog):
    saved = {"clash": lsp("clash", link={"id": 1}), "fine": lsp("fine")}
    assert rates(base.restored(saved)).keys() == {"filed", "fine"}
    assert 'lsp "clash"' in caplog.text
