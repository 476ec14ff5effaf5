"""Paths as any system writes them."""

import os
import re
import shlex
import sys
from pathlib import Path

ONLY_YOURS = "" if sys.platform == "win32" else "Only you may read that. "
"""What holds of a private file. On Windows its folder decides who may read it."""


def within(folder: Path, path: str) -> Path:
    """Start a path from a folder. Backslashes separate too, unless a name really holds one."""
    given = folder / Path(path).expanduser()
    return given if os.path.lexists(given) else folder / Path(path.replace("\\", "/")).expanduser()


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
