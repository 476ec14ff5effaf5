"""The R files that this thread has loaded, each into a process of its own.

``sources.py`` says what a file's ``sources`` hold. The *profile* is R's startup file, such as
``.Rprofile``, and "an R" is one R process.
"""

import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from matchboot.core.errors import InputError, suggest
from matchboot.core.labels import canonical
from matchboot.study.dependencies import tracked
from matchboot.study.usercode.r import sources as r_sources
from matchboot.study.usercode.r.process import RProcess, chosen_rscript, random_seed

TextOf = Callable[[Path], str | None]
"""Gives the text of a file, or None if there is no such file."""

_DEFAULT_PACKAGES = "datasets,utils,grDevices,graphics,stats,methods"
_MOST_KEPT_FOR_OTHER_FOLDERS = 4  # Rs left running for other workflows' folders, or for no workflow
_per_thread = threading.local()


class Signature(NamedTuple):
    """An R function's arguments, and what it runs on."""

    defaults: dict[str, Any]  # ``...`` if an argument has no default; None if it is not a constant
    versions: list[str]  # of R, and of the packages that are loaded with it


class _Surroundings(NamedTuple):
    """What a loaded file depends on beside its sources. If these change, it is loaded again."""

    workflow_folder: str  # empty if there is no workflow
    tracked_files: str  # their hash
    rscript: str
    parent_id: int  # of this Python process, so that a fork starts an R of its own


def _surroundings() -> _Surroundings:
    return _Surroundings(
        tracked.workflow_folder(), tracked.hash_in_use(), chosen_rscript(), os.getpid()
    )


class LoadedFile:
    """An R process in which the profile and then one file have been run."""

    def __init__(self, sources: Mapping[str, str], text_of: TextOf) -> None:
        """Load the file that comes first in ``sources``. ``text_of`` finds what it sources."""
        self.sources = dict(sources)
        self.surroundings = _surroundings()
        self._path = Path(next(iter(sources)))
        self._folder = r_sources.starting_folder(sources, self.surroundings.workflow_folder)
        self._signatures: dict[str, Signature] = {}

        profile = r_sources.profile_in(sources)
        variables = {}
        if profile is not None:
            # R normally reads the profile before it attaches stats and its other default packages,
            # so this R starts without them. R_PROFILE_USER is for any Rs that the user's code
            # starts, as with parallel::makeCluster().
            variables = {"R_DEFAULT_PACKAGES": "methods", "R_PROFILE_USER": profile}
        self.process = RProcess(self._folder, variables)
        try:
            if profile is not None:
                self._load_profile(profile, text_of)
            self._functions: list[str] = self._run("load", str(self._path), [], text_of)
        except BaseException:
            self.process.close()
            raise

    def _load_profile(self, profile: str, text_of: TextOf) -> None:
        variable = os.environ.get("R_DEFAULT_PACKAGES")
        names = [name.strip() for name in (variable or _DEFAULT_PACKAGES).split(",")]
        packages = [name for name in names if name != "NULL"]
        self._run(
            "profile",
            profile,
            [self._folder],
            text_of,
            packages=packages,
            packages_variable=variable,
        )

    def _run(
        self, task: str, path: str, first_folders: list[Path], text_of: TextOf, **details: Any
    ) -> Any:
        def answer(question: dict[str, Any]) -> dict[str, str]:
            return self._find_sourced(question["source"], first_folders, text_of)

        text = r_sources.without_mark(self.sources[path])
        seed = random_seed(np.random.default_rng(0))
        return self.process.request(task, answer, path=path, text=text, seed=seed, **details)

    def sourced_in_a_call(self, name: str) -> dict[str, str]:
        """Return the path and the text of a file that a function sources while it runs.

        The file must already be among ``sources``, since the disk is not read.
        """
        return self._find_sourced(name, [], _among(self.sources))

    def _find_sourced(
        self, name: str, first_folders: list[Path], text_of: TextOf
    ) -> dict[str, str]:
        """Return the path and the text of a file that R sources, and add it to the sources."""
        folders = [*first_folders, *self._path.parents]
        folders += [Path(path).parent for path in self.sources]
        folders.append(self._folder)
        for folder in folders:
            path = Path(os.path.normpath(folder / Path(name).expanduser()))
            text = text_of(path)
            if text is not None:
                text = self.sources.setdefault(str(path), text)
                return {"path": str(path), "text": r_sources.without_mark(text)}

        moved_path = _moved(name, self.sources)
        if moved_path is not None:
            return {"path": moved_path, "text": r_sources.without_mark(self.sources[moved_path])}
        raise InputError(
            f"cannot source {name!r}. Put it beside {self._path.name}, and source it at the top of "
            "a file and not inside a function, so that matchboot can follow its edits."
        )

    def signature(self, function: str) -> Signature:
        """Return a function's arguments. The first time, R also loads the function's packages."""
        if function in self._signatures:
            return self._signatures[function]
        if function not in self._functions:
            hint = suggest(function, self._functions)
            raise InputError(f"the file has no function {function!r}. {hint}")
        description = self.process.request("describe", lambda _: None, name=function)
        defaults = {}
        for argument, default in dict(description["arguments"]).items():
            defaults[argument] = _default(default, has_choices=description["has_choices"])
        self._signatures[function] = Signature(defaults, sorted(description["versions"]))
        return self._signatures[function]

    def is_usable(self) -> bool:
        """Say whether its R still runs, and was started in the present surroundings."""
        return self.surroundings == _surroundings() and not self.process.has_ended()


def _default(default: list[Any], *, has_choices: bool) -> Any:
    """Read an argument's default, which R sends in a list that is empty if there is no default.

    ``has_choices`` says that the function calls ``match.arg``. A default such as ``c("a", "b")``
    then lists the choices, and stands for the first.
    """
    if not default:
        return ...
    (value,) = default
    if not isinstance(value, np.ndarray):
        return canonical(value)
    values = canonical(value.tolist())
    if has_choices and value.dtype == object:
        return values[0]
    return values


def _moved(name: str, sources: Mapping[str, str]) -> str | None:
    """Find a file that is sourced by an absolute or ``~`` path, but is stored under another path.

    For example, ``~/code/a.R`` finds ``/home/me/code/a.R``, whatever the worker's home folder is.
    """
    sourced_path = PurePath(os.path.normpath(name))
    if not sourced_path.is_absolute() and not name.startswith("~"):
        return None
    ending = sourced_path.parts[1:]  # without the root or the ~
    for path in sources:
        if PurePath(path).parts[-len(ending) :] == ending:
            return path
    return None


def _among(sources: Mapping[str, str]) -> TextOf:
    return lambda path: sources.get(str(path))


def _on_disk(path: Path) -> str | None:
    return r_sources.read_code(path) if path.is_file() else None


def _loaded_files() -> dict[str, LoadedFile]:
    """Return this thread's files by their paths, in the order in which they were loaded."""
    files: dict[str, LoadedFile] = vars(_per_thread).setdefault("files", {})
    return files


def _load(sources: Mapping[str, str], text_of: TextOf) -> LoadedFile:
    """Load a file into a new R, having ended the Rs that are unlikely to be needed again."""
    files = _loaded_files()
    path = next(iter(sources))
    folder = tracked.workflow_folder()
    of_other_folders = []
    for other_path, file in files.items():
        if other_path != path and (not folder or file.surroundings.workflow_folder != folder):
            of_other_folders.append(other_path)
    for unwanted in [path, *of_other_folders[:-_MOST_KEPT_FOR_OTHER_FOLDERS]]:
        files.pop(unwanted, None)  # its R ends as soon as no call is using it
    files[path] = LoadedFile(sources, text_of)
    return files[path]


def loaded(sources: Mapping[str, str]) -> LoadedFile:
    """Return the R that holds these sources. Start it if need be, and read no file."""
    file = _loaded_files().get(next(iter(sources)))
    if file is not None and file.sources == sources and file.is_usable():
        return file
    return _load(sources, _among(sources))


def all_sources(path: Path) -> dict[str, str]:
    """Return an entry's sources as they are on disk. R loads the file to show what it sources."""
    first_sources = r_sources.first_sources(path, tracked.workflow_folder())
    file = _loaded_files().get(str(path))
    if file is None or not file.is_usable() or not _is_up_to_date(file.sources, first_sources):
        file = _load(first_sources, _on_disk)
    return dict(file.sources)


def _is_up_to_date(sources: Mapping[str, str], first_sources: Mapping[str, str]) -> bool:
    if r_sources.profile_in(sources) != r_sources.profile_in(first_sources):
        return False
    for path, text in sources.items():
        text_now = first_sources[path] if path in first_sources else _on_disk(Path(path))
        if text_now != text:
            return False
    return True
