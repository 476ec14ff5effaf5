"""Functions and classes that are given as objects, as in a notebook, rather than named in a file.

Each travels as a small generated file, which holds its fingerprint and a pickle of it together with
whatever it uses from outside installed packages.
"""

import base64
import contextlib
import dis
import hashlib
import importlib.util
import inspect
import linecache
import pickle
import site
import sys
import sysconfig
import textwrap
import types
import typing
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from dask.tokenize import tokenize

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.study.fingerprints import NOTEBOOK, syntax

_FILE = """# {mark}
from matchboot.study.notebook import unpack
{name} = unpack("{content}", __name__)
"""
_SURROUNDINGS = "__pydantic_parent_namespace__"
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1]),
)


def pack(thing: Any, *, where: str) -> tuple[str, dict[str, str]]:
    """Return the name under which a workflow knows a function or class, and its file."""
    name = getattr(thing, "__name__", "")
    if not isinstance(thing, types.FunctionType | type) or not name.isidentifier():
        raise InputError(
            f"{where}: name = {thing!r:.80} has no name to label its rows by. Write it with def, "
            "and give its other arguments as parameters of the entry."
        )
    uses = _Uses()
    try:
        mark = digest(uses.describe(thing))
        hints = {} if isinstance(thing, type) else typing.get_type_hints(thing, include_extras=True)
        with _by_value(uses):
            content = cloudpickle.dumps((thing, hints, uses.functions, uses.lines))
    except Exception as error:
        raise InputError(
            f"{where}: {name} cannot be sent to the workers ({error}). Let it use only functions "
            "and plain data from outside itself, or put it in a file and name that."
        ) from None
    if len(content) > limits.SETTINGS_BYTES:
        raise InputError(
            f"{where}: {name} uses {len(content):,} bytes of variables, and the limit is "
            f"{limits.SETTINGS_BYTES:,}. Let it read that data from a file."
        )
    text = _FILE.format(mark=mark, name=name, content=base64.b64encode(content).decode())
    return NOTEBOOK + name, {f"{NOTEBOOK}{name}.py": text}


def unpack(content: str, module: str) -> Any:
    """Rebuild an object as part of a module, so that its exceptions are known as the user's."""
    thing, hints, functions, lines = pickle.loads(base64.b64decode(content))
    for file, text in lines.items():
        linecache.cache[file] = (0, None, text, file)
    for function, file in functions:
        if _is_copied(function):
            function.__globals__["__name__"] = module
            function.__code__ = _in_file(function.__code__, file)
    if hints:
        thing.__annotations__ = hints
    return thing


def _in_file(code: types.CodeType, file: str) -> types.CodeType:
    """Give code back the name of its file, which a pickle leaves out and a traceback needs."""
    inner = (_in_file(c, file) if isinstance(c, types.CodeType) else c for c in code.co_consts)
    return code.replace(co_filename=file, co_consts=tuple(inner))


def _is_copied(function: types.FunctionType) -> bool:
    """Whether it has globals of its own, rather than those of a module that is loaded."""
    home = sys.modules.get(function.__globals__.get("__name__", ""))
    return getattr(home, "__dict__", None) is not function.__globals__


@contextlib.contextmanager
def _by_value(uses: "_Uses") -> Iterator[None]:
    """Have the user's modules pickled whole, and classes without their surrounding variables."""
    with contextlib.ExitStack() as stack:
        for module in uses.modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        for kind in uses.classes:
            if variables := vars(kind).get(_SURROUNDINGS):
                stack.callback(setattr, kind, _SURROUNDINGS, variables)
                setattr(kind, _SURROUNDINGS, None)
        yield


def _is_installed(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return False
    return (getattr(module, "__file__", None) or _INSTALLED[0]).startswith(_INSTALLED)


def _is_own_module(name: str) -> bool:
    """Whether a module, which need not be loaded, lies outside the installed packages."""
    found = importlib.util.find_spec(name) if name else None
    return not name or bool(
        found and found.has_location and not str(found.origin).startswith(_INSTALLED)
    )


class _Uses:
    """Describes an object and all that it refers to, alike in every process."""

    def __init__(self) -> None:
        self.modules: set[types.ModuleType] = set()  # the user's own, which workers may lack
        self.classes: list[type] = []
        self.functions: list[tuple[types.FunctionType, str]] = []  # each with its file
        self.lines: dict[str, list[str]] = {}  # for tracebacks
        self._seen: dict[int, tuple[int, Any]] = {}

    def describe(self, thing: Any) -> Any:
        thing = getattr(thing, "py_func", thing)  # compiled by numba
        if isinstance(thing, int | float | complex | str | bytes | None):
            return ascii(thing)
        if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
        if isinstance(thing, list | tuple):
            return [self.describe(item) for item in thing]
        if isinstance(thing, set | frozenset):
            return sorted(digest(_Uses().describe(item)) for item in thing)
        if isinstance(thing, Mapping):
            return self.describe(list(thing.items()))
        if isinstance(thing, property | cached_property):
            return self.describe(thing.fget if isinstance(thing, property) else thing.func)
        if isinstance(thing, staticmethod | classmethod):
            return self.describe(thing.__func__)
        if isinstance(thing, partial):
            return self.describe([thing.func, thing.args, thing.keywords])
        is_module = isinstance(thing, types.ModuleType)
        home = thing.__name__ if is_module else getattr(thing, "__module__", type(thing).__module__)
        if _is_installed(home):
            if is_module or inspect.isroutine(thing) or isinstance(thing, type | np.ufunc):
                owner = getattr(thing, "__self__", None)  # as of a method of some data
                is_bound = owner is not None and not isinstance(owner, types.ModuleType | type)
                return [thing.__name__, self.describe(owner) if is_bound else None]
            return tokenize(thing)
        if id(thing) in self._seen:
            return self._seen[id(thing)][0]
        self._seen[id(thing)] = len(self._seen), thing
        if hasattr(thing, "cache_info"):  # which is pickled as a mere name
            raise ValueError(f"{thing.__name__} has a cache of functools; remove that")
        if home in sys.modules and home != "__main__":
            self.modules.add(sys.modules[home])
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        self.classes += [thing] if isinstance(thing, type) else []
        parts = [thing.__bases__ if isinstance(thing, type) else type(thing)]
        fields = getattr(thing, "model_fields", {}) if isinstance(thing, type) else {}
        members = {
            name: value
            for name, value in getattr(thing, "__dict__", {}).items()
            if not name.startswith(("__", "_abc_", "model_"))
            or isinstance(value, types.FunctionType | property | cached_property)
        }
        extra = [
            getattr(thing, "__wrapped__", None),
            {k: repr(v.default) for k, v in fields.items()},
        ]
        return self.describe([parts, members, extra])

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        self.functions.append((function, code.co_filename))
        try:
            body = syntax(textwrap.dedent(inspect.getsource(code)))
            self.lines[code.co_filename] = linecache.getlines(code.co_filename)
        except (OSError, SyntaxError):  # typed at a plain prompt, or a lambda within a line
            body = digest(_bytecode(code))
        for name in _arguments_of(code, "IMPORT_NAME"):
            if _is_own_module(name.partition(".")[0]):
                raise ValueError(f"it imports {name} inside itself; import that outside it")
        read = set(_arguments_of(code, "LOAD_GLOBAL", "LOAD_NAME"))
        names = sorted(read & function.__globals__.keys())
        used = {name: function.__globals__[name] for name in names}
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [body, self.describe([used, closure, defaults, vars(function)])]


def _arguments_of(code: types.CodeType, *operations: str) -> Iterator[str]:
    """Yield the names that some operations take, in the code and in the functions within it."""
    for step in dis.get_instructions(code):
        if step.opname in operations:
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _arguments_of(constant, *operations)


def _bytecode(code: types.CodeType) -> list[Any]:
    def argument(value: Any) -> Any:
        if isinstance(value, frozenset):
            return sorted(map(ascii, value))
        return _bytecode(value) if isinstance(value, types.CodeType) else ascii(value)

    return [(step.opname, argument(step.argval)) for step in dis.get_instructions(code)]
