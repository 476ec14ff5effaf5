"""What the commands share: printing, lists of names, and no option silently overridden."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import click
import cloup

from matchboot.core.errors import InputError
from matchboot.core.gc_pause import gc_paused
from matchboot.core.text import as_names, visible

Decorator = Callable[[Any], Any]
OWN_PROCESS = "own process"
"""The context's object if the process runs nothing but this command."""


def prepare_local_workers(*elsewhere: object) -> None:
    """Give them a head start, unless some option says that the command needs none."""
    context = click.get_current_context()
    if context.obj == OWN_PROCESS and not any(elsewhere):
        from matchboot.execution.clusters.forkserver import head_start

        context.with_resource(head_start())


def importing() -> AbstractContextManager[None]:
    """Return the context for a command's slow imports."""
    return gc_paused(for_good=click.get_current_context().obj == OWN_PROCESS)


def echo(text: object, *, err: bool = False, bold: bool = False) -> None:
    """Print a text, which may hold a user's names."""
    click.echo(click.style(visible(text), bold=True) if bold else visible(text), err=err)


class Strict(cloup.Command):
    """A command in which an option that takes a single value may be given only once."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, times in given.items():
            is_switch = getattr(option, "is_bool_flag", False)
            if times > 1 and not option.multiple and not is_switch:
                raise InputError(f"{option.opts[0]} is given {times} times. Give it once.")
        return super().parse_args(ctx, args)


def listed(flag: str, metavar: str, help: str, *, required: bool = False) -> Decorator:
    """Return an option that takes several items, with commas between them or by repeating."""

    def joined(_: Any, __: Any, texts: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for text in texts for name in as_names(text))

    return cloup.option(
        flag, metavar=metavar, help=help, multiple=True, required=required, callback=joined
    )
