"""Running a user's Python files as modules, and recognising the errors that come from them.

The modules are made from the stored text of the files, and not from the disk. So a worker needs no
copy of the files, and runs exactly the code that was fingerprinted. ``sources`` maps each file's
path to that text, and starts with the file that the workflow names.
"""

import builtins
import contextlib
import importlib
import importlib.machinery
import linecache
import re
import sys
import traceback
import types
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.study.dependencies import tracked
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX
from matchboot.study.seeds import preserving_global_generators, seed_global_generators
from matchboot.study.usercode.python_sources import (
    imported_by,
    is_installed,
    package_refusal,
    read_sources,
)

_MODULE_PREFIX = "_matchboot_user_"  # starts the name of every module made from a user's file
_MAY_CHANGE_PATH = re.compile(r"sys\.path|addsitedir|from sys import")


class RCodeError(Exception):
    """An error in a user's R code. ``frames`` has the path and the line of each call in it."""

    def __init__(self, text: str, frames: Sequence[tuple[str, int]]) -> None:
        super().__init__(text, frames)
        self.text = text
        self.frames = frames

    def __str__(self) -> str:
        return self.text


def file_of(name: str) -> str:
    """Return the file in a name like ``mine.py:ipw``, and empty text for a built-in's name.

    An object from a notebook has a generated file, which goes by the object's whole name.
    """
    if name.startswith(NOTEBOOK_PREFIX):
        return name
    file, _, _ = name.rpartition(":")
    return file


def users_traceback(error: BaseException) -> str | None:
    """Format an exception's traceback from its first frame in a user's file.

    Return None if the exception did not pass through a user's file.
    """
    if isinstance(error, RCodeError):
        lines = [f'  File "{path}", line {line}' for path, line in error.frames]
        return "\n".join([*lines, error.text])
    step = error.__traceback__
    while step is not None:
        module_name = step.tb_frame.f_globals.get("__name__", "")
        if module_name.startswith(_MODULE_PREFIX):
            return "".join(traceback.format_exception(type(error), error, step)).rstrip()
        step = step.tb_next
    return None


def load_module(sources: Mapping[str, str]) -> types.ModuleType:
    """Run the first file of ``sources``, which imports the others from there, and return it.

    A process runs each version of the sources and of the tracked files only once.
    """
    version = digest(dict(sources), tracked.hash_in_use())
    return _SourceImporter(sources, f"{_MODULE_PREFIX}{version}_").load_main_file()


class _SourceImporter:
    """Makes modules from the texts in ``sources``, and lets those modules import each other.

    Each module's name is ``prefix`` and the stem of its file. ``before_import`` is called with the
    top-level name of every module that the user's code imports, and may add to ``sources``.
    """

    def __init__(
        self,
        sources: Mapping[str, str],
        prefix: str,
        before_import: Callable[[str], None] | None = None,
    ) -> None:
        self._sources = sources
        self._prefix = prefix
        self._before_import = before_import

    def load_main_file(self) -> types.ModuleType:
        return self._load(next(iter(self._sources)))

    def _load(self, path: str) -> types.ModuleType:
        name = self._prefix + Path(path).stem
        if name in sys.modules:
            return sys.modules[name]

        text = self._sources[path]
        module = types.ModuleType(name)
        sys.modules[name] = module
        users_builtins = vars(builtins) | {"__import__": self._import}
        vars(module).update(__file__=path, __builtins__=users_builtins)
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        _pickle_by_value(module)
        try:
            with preserving_global_generators():
                # Random numbers that the file draws while it loads are then the same everywhere.
                seed_global_generators(b"loading")
                exec(compile(text, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        return sys.modules[name]

    def _import(self, name: str, *arguments: Any, **options: Any) -> types.ModuleType:
        """Serve an ``import`` in the user's code, from the sources if the module is among them."""
        if self._before_import is not None:
            top_level_name, _, _ = name.partition(".")
            self._before_import(top_level_name)
        for path in self._sources:
            if Path(path).stem == name:
                return self._load(path)
        return __import__(name, *arguments, **options)


def _pickle_by_value(module: types.ModuleType) -> None:
    """Have a module's functions pickled with their code, since no other process can import it.

    A user's function needs this to call others in joblib's processes, for example.
    """
    for pickler in ("cloudpickle", "joblib.externals.cloudpickle"):
        with contextlib.suppress(ImportError):
            importlib.import_module(pickler).register_pickle_by_value(module)


def all_sources(path: Path, *, where: str) -> dict[str, str]:
    """Return what ``read_sources`` does, and the user's modules elsewhere on Python's path.

    If the code may change ``sys.path``, it is run once to see which files its imports then reach.
    """
    search = _ModuleSearch(path, where=where)
    if any(_MAY_CHANGE_PATH.search(text) for text in search.sources.values()):
        search.follow_imports_by_running()
    else:
        search.follow_imports()
    return search.sources


class _ModuleSearch:
    """Adds to a file's ``sources`` the modules that it imports and that are not installed."""

    def __init__(self, path: Path, *, where: str) -> None:
        self.sources = read_sources(path, where=where)
        self._path = path
        self._where = where
        self._original_sys_path = list(sys.path)

    def follow_imports(self) -> None:
        """Add the modules that the sources import, until that brings no new file."""
        while True:
            texts = list(self.sources.values())
            for text in texts:
                for name in imported_by(text):
                    self._add_module(name)
            if len(self.sources) == len(texts):
                return

    def follow_imports_by_running(self) -> None:
        """Run the file, follow its imports on the path that it sets, and restore the path."""
        throwaway_prefix = f"{_MODULE_PREFIX}{uuid.uuid4().hex}_"
        try:
            _SourceImporter(self.sources, throwaway_prefix, self._add_module).load_main_file()
            self.follow_imports()  # the imports inside functions have not run
        except (Exception, SystemExit) as error:
            # Only a refusal by this search is raised. Any other error comes up again, and is
            # explained, when the file is loaded for use.
            if isinstance(error, InputError) and str(error).startswith(self._where):
                raise
        finally:
            sys.path[:] = self._original_sys_path

    def _add_module(self, name: str) -> None:
        """Add a module to the sources if it is a single file that is not installed.

        A package cannot be added. It is refused if only the user's change to ``sys.path`` finds it.
        """
        known_stems = {Path(path).stem for path in self.sources}
        if name in sys.builtin_module_names or name in known_stems:
            return
        module_spec = importlib.machinery.PathFinder.find_spec(name)
        if module_spec is None:
            return
        package_folders = module_spec.submodule_search_locations
        location = module_spec.origin or next(iter(package_folders or ()))
        if is_installed(location):
            return
        if package_folders is None and location.endswith(".py"):
            self.sources.update(read_sources(Path(location), where=self._where))
        elif importlib.machinery.PathFinder.find_spec(name, self._original_sys_path) is None:
            raise package_refusal(self._path, name, "by a changed path", where=self._where)
