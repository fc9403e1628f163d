"""Command groups that import a command only when it is wanted."""

from collections import UserDict
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import typer
from typer.core import TyperGroup
from typer.main import get_group


class _Commands(UserDict[str, Any]):
    """A command stands here as its "module:name" until it is first looked up."""

    def __getitem__(self, name: str) -> Any:
        if isinstance(self.data[name], str):
            module, _, attribute = self.data[name].partition(":")
            target = getattr(import_module(module), attribute)
            holder = typer.Typer(rich_markup_mode=None, add_completion=False)
            if isinstance(target, typer.Typer):
                holder.add_typer(target, name=name, no_args_is_help=True)
            else:
                holder.command(name)(target)
            self.data[name] = get_group(holder).commands[name]
        return self.data[name]


def lazy_group(commands: Mapping[str, str]) -> type[TyperGroup]:
    """A class for `Typer(cls=…)`. Each "module:name" is a command's function, or a `Typer`."""

    class LazyGroup(TyperGroup):
        def __init__(self, **settings: Any) -> None:
            super().__init__(**settings)
            self.commands = _Commands({**self.commands, **commands})

        def list_commands(self, ctx: Any) -> list[str]:
            return list(self.commands)

    return LazyGroup
