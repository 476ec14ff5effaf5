"""The command line. Each command parses, calls and prints, and imports only what it needs."""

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


class _Commands(click.Group):
    """Turns errors into a message and an exit status: 1 failed, 2 bad input, 130 interrupted."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MatchbootWarning)
            warnings.showwarning = lambda text, *_, **__: echo(f"Warning: {text}", err=True)
            try:
                return super().invoke(ctx)
            except MatchbootError as error:
                echo(f"Error: {error}", err=True)
                ctx.exit(2 if isinstance(error, InputError) else 1)
            except (KeyboardInterrupt, Exception) as error:  # an import may wrap an interrupt
                if KeyboardInterrupt not in (type(error), type(error.__cause__)):
                    raise
                echo("Interrupted. Finished work is kept: repeat the command to go on.", err=True)
                ctx.exit(130)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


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
    atexit.register(gc.freeze)  # Python would go through every object once more
    _stop_on_signals()
    _print_any_character()
    cli(prog_name="matchboot", obj=OWN_PROCESS)


def _stop_on_signals() -> None:
    """Treat a request to end like Ctrl-C, unless it is being ignored, as under nohup."""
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
    """Stop once. A second signal must not cut short the cancelling of jobs."""
    signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt
