"""The configuration in force: the file, and over it the LSPs that clients have added."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

from msgspec import Struct

from hlsp.config.loader import ConfigError, validate
from hlsp.config.router import RouterConfig
from hlsp.errors import HlspError

log = logging.getLogger(__name__)

NEED_RESTART = (
    "router_id",
    "dataplane",
    "socket",
    "state_dir",
    "labels.first",
    "labels.last",
    "forwarding.prefixes",
    "forwarding.links",
    "forwarding.xdp_mode",
)

Table = dict[str, Any]


class Configuration(Struct, frozen=True):
    path: Path
    file: RouterConfig
    added: dict[str, Table] = {}  # `[[lsp]]` tables, by name

    def merged(self) -> RouterConfig:
        if not self.added:
            return self.file
        tables = dict(self.file) | {"lsp": [*self.file.lsp, *self.added.values()]}
        return validate(tables, RouterConfig, f"{self.path} with the added LSPs")

    def with_file(self, file: RouterConfig) -> "Configuration":
        """An added LSP whose name the file now has becomes the file's."""
        if fixed := list(_needing_restart(self.file, file)):
            raise ConfigError(
                "\n".join(f"{self.path}: {key}: changes only with a restart" for key in fixed)
            )
        names = _lsp_names(file)
        added = {name: table for name, table in self.added.items() if name not in names}
        return Configuration(self.path, file, added)

    def with_lsp(self, table: Table) -> "Configuration":
        """Add an LSP, or change one that was added."""
        name = table.get("name")
        if not isinstance(name, str):
            raise ConfigError("lsp: name: is missing")
        self._refuse_if_in_file(name)
        return Configuration(self.path, self.file, {**self.added, name: table})

    def without_lsp(self, name: str) -> "Configuration":
        self._refuse_if_in_file(name)
        if name not in self.added:
            raise HlspError(f'no LSP called "{name}" has been added')
        added = {other: table for other, table in self.added.items() if other != name}
        return Configuration(self.path, self.file, added)

    def restored(self, added: dict[str, Table]) -> "Configuration":
        """With an earlier daemon's additions, but for those that the file now contradicts."""
        whole = Configuration(self.path, self.file, added).with_file(self.file)
        with suppress(ConfigError):
            whole.merged()
            return whole
        kept = self
        for table in whole.added.values():
            try:
                kept.with_lsp(table).merged()
            except ConfigError as error:
                log.warning("an added LSP is left out: %s", error)
            else:
                kept = kept.with_lsp(table)
        return kept

    def _refuse_if_in_file(self, name: str) -> None:
        if name in _lsp_names(self.file):
            raise HlspError(f'lsp "{name}" belongs to {self.path}; change it there, and reload')


def _lsp_names(config: RouterConfig) -> set[str]:
    return {lsp.name for lsp in config.lsp}


def _needing_restart(old: RouterConfig, new: RouterConfig) -> Iterator[str]:
    return (key for key in NEED_RESTART if attrgetter(key)(old) != attrgetter(key)(new))
