"""Paths as any system writes them."""

import os
import re
import shlex
import sys
from pathlib import Path

ONLY_YOURS = "" if sys.platform == "win32" else "Only you may read that. "
"""A sentence about a private file. It is not said on Windows, where the folder decides."""


def within(folder: Path, path: str) -> Path:
    """Resolve a user's path from a folder. A backslash separates, unless a name really has one."""
    as_written = folder / Path(path).expanduser()
    if os.path.lexists(as_written):
        return as_written
    return folder / Path(path.replace("\\", "/")).expanduser()


def quoted(word: object) -> str:
    """Write a word of a command as this system's shell takes it.

    A character that cannot be shown, and so could not be copied, is written as its bytes in the
    form $'\\xe9', which bash and zsh read.
    """
    text = str(word)
    if sys.platform == "win32":
        if re.fullmatch(r"[\w@+:./\\-]+", text):
            return text
        return '"' + text.replace('"', '\\"') + '"'
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(map(_escaped, text)) + "'"


def _escaped(character: str) -> str:
    if character.isprintable() and character not in "'\\":
        return character
    return "".join(f"\\x{byte:02x}" for byte in os.fsencode(character))
