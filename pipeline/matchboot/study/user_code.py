"""Users' own Python files: read as text, so that they can be fingerprinted and sent to workers."""

import ast
import builtins
import importlib.util
import linecache
import sys
import traceback
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.study.fingerprints import NOTEBOOK

_PREFIX = "_matchboot_user_"


def file_of(name: str) -> str:
    """Return the file in a name like ``mine.py:ipw``, and nothing for a built-in.

    An object from a notebook has a file of its own, which goes by the object's name.
    """
    return name if name.startswith(NOTEBOOK) else name.rpartition(":")[0]


def read_sources(path: Path, *, where: str) -> dict[str, str]:
    """Return the text of a file, first, and of the files beside it that it imports, by path."""
    sources: dict[str, str] = {}
    pending = [path]
    while pending:
        file = pending.pop()
        try:
            sources[str(file)] = text = importlib.util.decode_source(file.read_bytes())
            nodes = list(ast.walk(ast.parse(text, str(file))))
        except OSError as error:
            raise InputError(
                f"{where}: cannot read {file}: {error.strerror}. Paths start from the folder "
                "of the workflow file, or without one from the current folder."
            ) from None
        except (SyntaxError, ValueError) as error:
            shown = "".join(traceback.format_exception_only(error)).rstrip()
            raise InputError(f"{where}: {file} is not valid Python.\n{shown}") from None
        if "numba" in text and any(
            isinstance(n, ast.keyword) and ast.unparse(n) == "cache=True" for n in nodes
        ):
            raise InputError(
                f"{where}: {file.name} asks numba for cache=True, which would not see edits to "
                "the files that it imports. Remove that argument."
            )
        names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
        for name in (name.partition(".")[0] for name in names):
            if name and any((file.parent / name).glob("**/*.py")):
                raise InputError(
                    f"{where}: {file.name} imports the package {name!r} beside it, whose edits "
                    "matchboot cannot follow. Put that code in plain .py files beside it."
                )
            neighbor = file.parent / f"{name}.py"
            if neighbor.is_file() and str(neighbor) not in sources:
                pending.append(neighbor)
    return sources


def load_module(sources: Mapping[str, str]) -> types.ModuleType:
    """Run the first file, once in each process. It imports its neighbours from ``sources``."""
    paths = {Path(path).stem: path for path in sources}
    prefix = f"{_PREFIX}{digest(dict(sources))}_"

    def load(stem: str) -> types.ModuleType:
        if prefix + stem not in sys.modules:
            path, text = paths[stem], sources[paths[stem]]
            module = sys.modules[prefix + stem] = types.ModuleType(prefix + stem)
            vars(module).update(__file__=path, __builtins__=vars(builtins) | {"__import__": find})
            linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
            try:
                exec(compile(text, path, "exec"), vars(module))
            except BaseException:
                del sys.modules[prefix + stem]
                raise
        return sys.modules[prefix + stem]

    def find(name: str, *arguments: Any, **options: Any) -> types.ModuleType:
        return load(name) if name in paths else __import__(name, *arguments, **options)

    return load(next(iter(paths)))


def users_traceback(error: BaseException) -> str | None:
    """Format an exception from the first frame in a user's file, if it passed through one."""
    step = error.__traceback__
    while step is not None and not step.tb_frame.f_globals.get("__name__", "").startswith(_PREFIX):
        step = step.tb_next
    if step is None:
        return None
    lines = traceback.format_exception(type(error), error, step)
    return "".join(lines).rstrip()
