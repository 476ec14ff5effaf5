"""Telling the user why a command that computes in this process is slow the first time."""

import contextlib
from collections.abc import Iterator

import click


@contextlib.contextmanager
def saying_if_compiling() -> Iterator[None]:
    """Say once, on standard error, that kernels are being compiled."""
    from matchboot.compiled.compiler_watch import NOTICE, CompilerWatch

    has_said = False

    def say_once(_: bool) -> None:
        nonlocal has_said
        if not has_said:
            has_said = True
            click.echo(NOTICE, err=True)

    with CompilerWatch(say_once):
        yield
