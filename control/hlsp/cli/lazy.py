"""Command groups that import a command only when it is wanted."""

from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import typer
from typer.core import TyperGroup
from typer.main import get_group


def lazy_group(commands: Mapping[str, str]) -> type[TyperGroup]:
    """A class for `Typer(cls=…)`. Each "module:name" is a command's function, or a `Typer`."""

    class LazyGroup(TyperGroup):
        def list_commands(self, ctx: Any) -> list[str]:
            landed = [name for name, at in commands.items() if find_spec(at.partition(":")[0])]
            return [*super().list_commands(ctx), *landed]

        def get_command(self, ctx: Any, cmd_name: str) -> Any:
            if cmd_name not in commands:
                return super().get_command(ctx, cmd_name)
            module, _, attribute = commands[cmd_name].partition(":")
            target = getattr(import_module(module), attribute)
            holder = typer.Typer(rich_markup_mode=None)
            if isinstance(target, typer.Typer):
                holder.add_typer(target, name=cmd_name, no_args_is_help=True)
            else:
                holder.command(cmd_name)(target)
            return get_group(holder).commands[cmd_name]

    return LazyGroup
