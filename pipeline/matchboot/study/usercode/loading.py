"""Users' own Python files: read as text, so that they can be fingerprinted and sent to workers."""

import ast
import base64
import builtins
import contextlib
import importlib.machinery
import importlib.util
import linecache
import re
import site
import sys
import sysconfig
import traceback
import types
import uuid
from collections.abc import Callable, Mapping, Sequence, Set
from functools import lru_cache
from pathlib import Path
from typing import Any

from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.store.plan import Code, ComponentSpec
from matchboot.study.dependencies import tracked
from matchboot.study.dependencies.code_dependencies import used
from matchboot.study.dependencies.fingerprints import NOTEBOOK, is_r
from matchboot.study.seeds import global_generators_kept, seed_global_generators

_PREFIX = "_matchboot_user_"
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[2]),
)
_LOADERS = {"spec_from_file_location", "SourceFileLoader", "run_path"}
_PACKAGE = (
    "imports the package {!r} {}, whose edits matchboot cannot follow. Put that code in plain .py "
    "files beside it, or install it."
)


class ForeignError(Exception):
    """An error in a user's R code, with the path and the line of each of their own calls."""

    def __init__(self, text: str, frames: Sequence[tuple[str, int]]) -> None:
        super().__init__(text, frames)
        self.text, self.frames = text, frames

    def __str__(self) -> str:
        return self.text


def file_of(name: str) -> str:
    """Return the file in a name like ``mine.py:ipw``, and nothing for a built-in.

    An object from a notebook has a file of its own, which goes by the object's name.
    """
    return name if name.startswith(NOTEBOOK) else name.rpartition(":")[0]


def mentioned(part: ComponentSpec, code: Code, words: Set[str]) -> set[str]:
    """Return those of some words that a user's entry may use, without running it."""
    sources = code[file := file_of(part.name)]
    if is_r(file):  # it is newer than the faults that this looks for
        return set()
    if not part.name.startswith(NOTEBOOK):
        statements = used(sources, part.name.rpartition(":")[2])
        return {word for word in words if any(word in one.words for one in statements)}
    if part.kind != "dgp":  # its pickle also holds the text around it, which must change nothing
        return set(words)
    pickled = base64.b64decode(next(iter(sources.values())).split('"')[1])
    return {word for word in words if word.encode() in pickled}


def read_sources(path: Path, *, where: str) -> dict[str, str]:
    """Return the text of a file, first, and of the files beside it that it imports, by path."""
    sources: dict[str, str] = {}
    pending = [path]
    while pending:
        file = pending.pop()
        try:
            sources[str(file)] = text = importlib.util.decode_source(file.read_bytes())
            compile(text, str(file), "exec", dont_inherit=True)
        except OSError as error:
            raise InputError(
                f"{where}: cannot read {file}: {error.strerror}. Paths start from the folder "
                "of the workflow file, or without one from the current folder."
            ) from None
        except (SyntaxError, ValueError) as error:
            shown = "".join(traceback.format_exception_only(error)).rstrip()
            raise InputError(f"{where}: {file} is not valid Python.\n{shown}") from None
        if problem := _beyond_following(text):
            raise InputError(f"{where}: {file.name} {problem}")
        for name in imported_by(text):
            if any((file.parent / name).glob("**/*.py")):
                raise InputError(f"{where}: {file.name} {_PACKAGE.format(name, 'beside it')}")
            neighbor = file.parent / f"{name}.py"
            if neighbor.is_file() and str(neighbor) not in sources:
                pending.append(neighbor)
    return sources


def all_sources(path: Path, *, where: str) -> dict[str, str]:
    """Like ``read_sources``, with the user's modules in other folders of Python's path.

    The file may change that path. So if it imports such a module, it is loaded once to find it.
    """
    sources, before = read_sources(path, where=where), list(sys.path)

    def follow(name: str) -> None:
        is_known = name in sys.builtin_module_names or name in (Path(p).stem for p in sources)
        found = None if is_known else importlib.machinery.PathFinder.find_spec(name)
        if found is None or is_installed(
            found.origin or next(iter(found.submodule_search_locations or ()))
        ):
            return
        if found.submodule_search_locations is None and str(found.origin).endswith(".py"):
            sources.update(read_sources(Path(str(found.origin)), where=where))
        elif importlib.machinery.PathFinder.find_spec(name, before) is None:
            raise InputError(f"{where}: {path.name} {_PACKAGE.format(name, 'by a changed path')}")

    def follow_all() -> None:
        for text in (texts := [*sources.values()]):
            for name in imported_by(text):
                follow(name)
        if len(sources) > len(texts):
            follow_all()

    if any(re.search(r"sys\.path|addsitedir|from sys import", text) for text in sources.values()):
        prefix = f"{_PREFIX}{uuid.uuid4().hex}_"
        try:
            _load(sources, prefix, follow)
            follow_all()
        except (Exception, SystemExit) as error:  # loading it for good will say what is wrong
            if isinstance(error, InputError) and str(error).startswith(where):
                raise
        finally:
            sys.path[:] = before
    else:
        follow_all()
    return sources


def is_installed(file: str) -> bool:
    """Whether a module's file is part of Python, of matchboot or of an installed package."""
    return file.startswith(_INSTALLED) or "site-packages" in Path(file).parts


@lru_cache(maxsize=256)
def imported_by(text: str) -> list[str]:
    """Return the top-level modules that some code imports, anywhere in it."""
    nodes = list(ast.walk(ast.parse(text)))
    names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    return [name.partition(".")[0] for name in names if name]


def _beyond_following(text: str) -> str | None:
    """Say what a file does that could change its rows unseen, and how to avoid that."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.keyword) and "numba" in text and ast.unparse(node) == "cache=True":
            return (
                "asks numba for cache=True, which would not see edits to the files that it "
                "imports. Remove that argument."
            )
        called = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""
        if called in _LOADERS or (called == "import_module" and "sys.path" in text):
            return (
                f"loads code with {called}, whose edits matchboot cannot follow. Put that code in "
                "a .py file beside it, and use a plain import."
            )
    return None


def load_module(sources: Mapping[str, str]) -> types.ModuleType:
    """Run the first file, once in each process. It imports the others from ``sources``."""
    return _load(sources, f"{_PREFIX}{digest(dict(sources), tracked.in_force())}_", lambda _: None)


def _load(
    sources: Mapping[str, str], prefix: str, follow: Callable[[str], None]
) -> types.ModuleType:
    def load(path: str) -> types.ModuleType:
        if (name := prefix + Path(path).stem) not in sys.modules:
            text, module = sources[path], types.ModuleType(name)
            sys.modules[name] = module
            vars(module).update(__file__=path, __builtins__=vars(builtins) | {"__import__": find})
            linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
            # Other processes, such as joblib's, cannot import it, so its functions travel whole.
            for pickler in ("cloudpickle", "joblib.externals.cloudpickle"):
                with contextlib.suppress(ImportError):
                    importlib.import_module(pickler).register_pickle_by_value(module)
            try:
                with global_generators_kept():
                    seed_global_generators(b"loading")
                    exec(compile(text, path, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def find(name: str, *arguments: Any, **options: Any) -> types.ModuleType:
        follow(name.partition(".")[0])
        own = next((path for path in sources if Path(path).stem == name), None)
        return load(own) if own else __import__(name, *arguments, **options)

    return load(next(iter(sources)))


def users_traceback(error: BaseException) -> str | None:
    """Format an exception from the first frame in a user's file, if it passed through one."""
    if isinstance(error, ForeignError):
        return "\n".join([*(f'  File "{path}", line {n}' for path, n in error.frames), error.text])
    step = error.__traceback__
    while step is not None and not step.tb_frame.f_globals.get("__name__", "").startswith(_PREFIX):
        step = step.tb_next
    if step is None:
        return None
    lines = traceback.format_exception(type(error), error, step)
    return "".join(lines).rstrip()
