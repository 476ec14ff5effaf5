"""What the commands share: printing, starting up quickly, and some kinds of option."""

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
"""The object of click's context when the process runs nothing but this command.

Only then may a command change the whole process. A program that calls a command, as the tests do,
passes no such object.
"""


def _has_own_process() -> bool:
    return bool(click.get_current_context().obj == OWN_PROCESS)


def prepare_local_workers() -> None:
    """Start the server that local workers are forked from, so its imports overlap the command's."""
    if _has_own_process():
        from matchboot.execution.clusters.forkserver import fork_server_running

        click.get_current_context().with_resource(fork_server_running())


def importing() -> AbstractContextManager[None]:
    """Return a context that pauses garbage collection, to speed up a command's slow imports."""
    return gc_paused(for_good=_has_own_process())


def echo(text: object, *, err: bool = False, bold: bool = False) -> None:
    """Print a text. It may hold a user's names, so control characters are spelled out."""
    printable = visible(text)
    if bold:
        printable = click.style(printable, bold=True)
    click.echo(printable, err=err)


class StrictCommand(cloup.Command):
    """A command in which an option that takes a single value may be given only once.

    Click would silently keep the last value.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _, _, options_in_order = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(options_in_order).items():
            is_switch = getattr(option, "is_bool_flag", False)
            if times > 1 and not option.multiple and not is_switch:
                raise InputError(f"{option.opts[0]} is given {times} times. Give it once.")
        return super().parse_args(ctx, args)


def list_option(flag: str, metavar: str, help: str, *, required: bool = False) -> Decorator:
    """Return an option that takes several items, with commas between them or by repeating."""
    return cloup.option(
        flag, metavar=metavar, help=help, multiple=True, required=required, callback=_split_items
    )


def _split_items(_context: Any, _option: Any, texts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for text in texts for name in as_names(text))
