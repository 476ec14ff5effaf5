"""The command line.

A command only parses its options, calls the library and prints. It imports the library inside its
own function, so that ``--help`` and the small commands need not wait for numba, pandas or Dask.
"""

import atexit
import gc
import os
import signal
import sys
import warnings
from typing import Any

import click

from matchboot.cli import data, results, studies, tables
from matchboot.cli.options import OWN_PROCESS, echo
from matchboot.core.errors import InputError, MatchbootError, MatchbootWarning
from matchboot.core.threads import ONE_BLAS_THREAD
from matchboot.core.version import __version__

_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130  # what a shell gives for Ctrl-C


class _Commands(click.Group):
    """A group of commands that turns an error into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MatchbootWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except MatchbootError as error:
                echo(f"Error: {error}", err=True)
                ctx.exit(_EXIT_BAD_INPUT if isinstance(error, InputError) else _EXIT_FAILED)
            except (KeyboardInterrupt, Exception) as error:
                if not _is_interrupt(error):
                    raise
                echo("Interrupted. Finished work is kept: repeat the command to go on.", err=True)
                ctx.exit(_EXIT_INTERRUPTED)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands in the order in which they were added, and not by the alphabet."""
        return list(self.commands)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning without the file and line that Python would add."""
    echo(f"Warning: {message}", err=True)


def _is_interrupt(error: BaseException) -> bool:
    """Whether the error is Ctrl-C. An import that is interrupted may wrap it in another error."""
    return KeyboardInterrupt in (type(error), type(error.__cause__))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="matchboot")
def cli() -> None:
    """Which standard error can you trust for a matching estimator?

    Try `matchboot run quickstart`, or `matchboot estimate` on your own data.
    """


for _command in (*studies.COMMANDS, *results.COMMANDS, *tables.COMMANDS, *data.COMMANDS):
    cli.add_command(_command)


def main() -> None:
    """Run the command line."""
    for variable, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(variable, value)
    atexit.register(gc.freeze)  # this skips the last garbage collection, which is slow
    _stop_on_signals()
    _print_any_character()
    cli(prog_name="matchboot", obj=OWN_PROCESS)


def _stop_on_signals() -> None:
    """Treat SIGTERM and SIGHUP like Ctrl-C, unless they are being ignored, as under nohup."""
    signal.signal(signal.SIGINT, _interrupt)
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def _print_any_character() -> None:
    """Keep a character that the output's encoding lacks from ending the command."""
    # Windows would write a file or a pipe in a code page that lacks Greek letters.
    encoding = "utf-8" if sys.platform == "win32" else None
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _interrupt(number: int, frame: object) -> None:
    """Stop the command. Ignore this signal from now on, so that the jobs can still be cancelled."""
    signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt
