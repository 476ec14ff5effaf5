"""The files that an R entry's rows depend on. Nothing here runs R.

An entry's *sources* map each file's path to its text. The entry's own file comes first. R's profile
(its startup file, such as ``.Rprofile``) comes second, if there is one. Then come the files that
those two read with ``source()``, in the order of their use.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from matchboot.core.errors import InputError
from matchboot.core.settings import read_text
from matchboot.store.folder import relative_path

# Two facts travel with the sources, each as a comment in front of a file's text: which file is the
# profile, since it may have any name, and that the entry's file was named outside any workflow.
_PROFILE_MARK = "# matchboot: R reads this file as its profile.\n"
_OWN_FOLDER_MARK = "# matchboot: R starts in the folder of this file.\n"
_SOURCE_FROM_BASE = re.compile(r"^[^#\n]*\b(base:::?(sys\.)?source)", re.MULTILINE)


def find_profile(folder: Path) -> Path | None:
    """Return the profile that R reads when it starts in a folder, by the rule of ``?Startup``."""
    chosen = os.environ.get("R_PROFILE_USER")
    if chosen is None:
        candidates = [folder / ".Rprofile", _home_of_r() / ".Rprofile"]
    else:
        candidates = [folder / Path(chosen).expanduser()]
    for candidate in candidates:
        if candidate.is_file():
            return Path(os.path.normpath(candidate))
    return None


def _home_of_r() -> Path:
    if os.name != "nt":
        return Path("~").expanduser()
    chosen = os.environ.get("R_USER") or os.environ.get("HOME")
    return Path(chosen or "~/Documents").expanduser()


def profile_in(sources: Mapping[str, str]) -> str | None:
    """Return the path of the profile among an entry's sources, if they have one."""
    for path, text in sources.items():
        if text.startswith(_PROFILE_MARK):
            return path
    return None


def without_mark(text: str) -> str:
    """Return the text of one of the sources as its file has it."""
    return text.removeprefix(_PROFILE_MARK).removeprefix(_OWN_FOLDER_MARK)


def starts_in_own_folder(sources: Mapping[str, str]) -> bool:
    """Say whether an entry was named outside any workflow, as in ``estimate`` and ``audit``."""
    return next(iter(sources.values())).startswith(_OWN_FOLDER_MARK)


def starting_folder(sources: Mapping[str, str], workflow_folder: str) -> Path:
    """Return the folder that an entry's R starts in: the workflow's, or else the file's own."""
    if starts_in_own_folder(sources) or not workflow_folder:
        return Path(next(iter(sources))).parent
    return Path(workflow_folder)


def read_code(path: Path) -> str:
    """Read an R file, and refuse one that sources others in a way that cannot be followed."""
    text = read_text(path)
    call = _SOURCE_FROM_BASE.search(text)
    if call is not None:
        raise InputError(
            f"{path.name} calls {call[1]}, whose edits matchboot cannot follow. Use a plain "
            "source()."
        )
    return text


def first_sources(path: Path, workflow_folder: str) -> dict[str, str]:
    """Return the sources that are known before R runs, which are the file and any profile.

    ``workflow_folder`` is empty if there is no workflow.
    """
    text = read_code(path)
    if not workflow_folder:
        text = _OWN_FOLDER_MARK + text
    sources = {str(path): text}
    profile = find_profile(starting_folder(sources, workflow_folder))
    if profile is not None and profile != path:
        sources[str(profile)] = _PROFILE_MARK + read_code(profile)
    return sources


def sources_on_disk(path: Path, stored: Mapping[str, str], base: Path) -> dict[str, str]:
    """Read an entry's sources again, as they are now.

    ``path`` is where the entry's file is now, and ``base`` is the workflow's folder. If a file
    cannot be read, the result is one empty file, which differs from any stored code.
    """
    stored_path, *other_paths = stored
    stored_profile = profile_in(stored)
    workflow_folder = "" if starts_in_own_folder(stored) else str(base)
    try:
        sources = first_sources(path, workflow_folder)
        profile_has_stayed = stored_profile is not None and profile_in(sources) == stored_profile
        for other_path in other_paths:
            if other_path == stored_profile:
                continue
            way = relative_path(other_path, Path(stored_path).parent)
            place = Path(os.path.normpath(path.parent / way))
            if profile_has_stayed and not place.is_file():
                # What a profile in the home folder sources does not move with the project.
                place = Path(other_path)
            sources.setdefault(str(place), read_text(place))
    except InputError:
        return {str(path): ""}
    return sources
