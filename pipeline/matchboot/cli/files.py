"""Files that a command writes where the user says."""

from collections.abc import Iterable
from pathlib import Path

import click

from matchboot.core.errors import InputError


def check_target(name: str | None) -> None:
    """Refuse, before any work, a name under which no file can be written."""
    if name and (Path(name).is_dir() or not Path(name).parent.is_dir()):
        raise InputError(f"Cannot write {name}. Give a file's name in a folder that exists.")


def save(name: str, content: bytes | Iterable[bytes]) -> None:
    """Write a file, and say so."""
    from matchboot.store.writer import disk_errors

    with disk_errors(Path(name)), Path(name).open("wb") as file:
        file.writelines([content] if isinstance(content, bytes) else content)
    click.echo(f"Wrote {name}", err=True)
