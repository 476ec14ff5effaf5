"""Telling the user why a command that computes in this process is slow the first time."""

import contextlib
from collections.abc import Iterator

import click


@contextlib.contextmanager
def saying_if_compiling() -> Iterator[None]:
    """Say once, on standard error, that kernels are being compiled."""
    from matchboot.compiled.compiler_watch import NOTICE, CompilerWatch

    notices = [NOTICE]

    def report(_: bool) -> None:
        if notices:
            click.echo(notices.pop(), err=True)

    with CompilerWatch(report):
        yield
