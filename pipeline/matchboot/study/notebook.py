"""Functions and classes that are given as objects, as in a notebook, rather than named in a file.

Each travels as a small generated file, which holds its fingerprint and a pickle of it together with
whatever it uses from outside installed packages.
"""

import base64
import contextlib
import copy
import dis
import hashlib
import importlib.util
import inspect
import io
import linecache
import pickle
import pickletools
import sys
import textwrap
import types
import typing
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np
from dask.tokenize import tokenize

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.store.plan import HOLDS
from matchboot.study.dependencies.code_dependencies import names_in
from matchboot.study.dependencies.fingerprints import NOTEBOOK, syntax
from matchboot.study.usercode.loading import is_installed

_FILE = """# {mark}
{holds}from matchboot.study.notebook import unpack
{name} = unpack("{content}", __name__)
"""
_FEW = 10  # items of a list, beyond which it counts as data
_SURROUNDINGS = "__pydantic_parent_namespace__"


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
    holds = f"{HOLDS}{', '.join(sorted(uses.data))}\n" * bool(uses.data)
    text = _FILE.format(
        mark=mark, holds=holds, name=name, content=base64.b64encode(content).decode()
    )
    return NOTEBOOK + name, {f"{NOTEBOOK}{name}.py": text}


class _Unpickler(pickle.Unpickler):
    """Finds the classes of ``matchboot.extend`` by name, wherever they were when it was stored."""

    def find_class(self, module: str, name: str) -> Any:
        extend = importlib.import_module("matchboot.extend")
        is_public = module.startswith("matchboot.") and name.partition(".")[0] in extend.__all__
        return super().find_class(extend.__name__ if is_public else module, name)


def unpack(content: str, module: str) -> Any:
    """Rebuild an object as part of a module, so that its exceptions are known as the user's."""
    thing, hints, functions, lines = _Unpickler(io.BytesIO(base64.b64decode(content))).load()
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
    return is_installed(file) if (file := getattr(module, "__file__", None)) else True


def _home(thing: Any) -> str | None:
    if isinstance(thing, types.ModuleType):
        return thing.__name__
    return getattr(thing, "__module__", type(thing).__module__)


def _is_own_module(name: str) -> bool:
    """Whether a module, which need not be loaded, lies outside the installed packages."""
    found = importlib.util.find_spec(name) if name else None
    return not name or bool(found and found.has_location and not is_installed(str(found.origin)))


class _Uses:
    """Describes an object and all that it refers to, alike in every process."""

    def __init__(self) -> None:
        self.modules: set[types.ModuleType] = set()  # the user's own, which workers may lack
        self.classes: list[type] = []
        self.functions: list[tuple[types.FunctionType, str]] = []  # each with its file
        self.lines: dict[str, list[str]] = {}  # for tracebacks
        self.data: set[str] = set()  # the variables that hold more than code or a single value
        self._variable = ""  # the one that is being described
        self._seen: dict[int, tuple[int, Any]] = {}

    def describe(self, thing: Any) -> Any:
        thing = getattr(thing, "py_func", thing)  # compiled by numba
        if not _is_installed(type(thing).__module__):  # it may also be a number or a container
            return self._own(thing)
        if isinstance(thing, int | float | complex | str | bytes | None):
            return ascii(thing)
        if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            self.data |= {self._variable} if thing.size > 1 else set()
            content = [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
            return [content, self.describe(thing.mask)] if np.ma.isMaskedArray(thing) else content
        if isinstance(thing, list | tuple):
            return [self.describe(item) for item in thing]
        if isinstance(thing, set | frozenset):
            return sorted(digest(self._apart().describe(item)) for item in thing)
        if isinstance(thing, Mapping):
            return self.describe(list(thing.items()))
        if isinstance(thing, property | cached_property):
            return self.describe(thing.fget if isinstance(thing, property) else thing.func)
        if isinstance(thing, staticmethod | classmethod):
            return self.describe(thing.__func__)
        if isinstance(thing, partial):
            return self.describe([thing.func, thing.args, thing.keywords])
        if isinstance(thing, types.MemberDescriptorType):  # of a class with __slots__
            return thing.__name__
        if isinstance(thing, types.MethodType) and not _is_installed(_home(thing)):
            return self.describe([thing.__func__, thing.__self__])
        return self._of_library(thing) if _is_installed(_home(thing)) else self._own(thing)

    def _apart(self) -> "_Uses":
        """Return a copy that shares the findings, for a part whose place in the order is open."""
        other = copy.copy(self)
        other._seen = dict(self._seen)
        return other

    def _of_library(self, thing: Any) -> Any:
        """Name an installed function or class, and hash an object with any of ours within it."""
        if inspect.isroutine(thing) or isinstance(thing, types.ModuleType | type | np.ufunc):
            owner = getattr(thing, "__self__", None)  # as of a method of some data
            is_made = "<locals>" in getattr(thing, "__qualname__", "")  # by a library, from values
            if owner is None and is_made and not str(_home(thing)).startswith("pydantic"):
                owner = [cell.cell_contents for cell in getattr(thing, "__closure__", None) or ()]
            is_bound = owner is not None and not isinstance(owner, types.ModuleType | type)
            return [thing.__name__, self.describe(owner) if is_bound else None]
        self.data.add(self._variable)
        inner: list[Any] = []

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(_, part: Any) -> str | None:
                is_plain = type(part) in (str, int, float, bytes, tuple, list, dict)
                if is_plain or (_is_installed(_home(part)) and type(part) not in (set, frozenset)):
                    return None
                inner.append(self.describe(part))
                return ""

        Pickler(content := io.BytesIO()).dump(thing)
        if not inner:
            return tokenize(thing, ensure_deterministic=True)
        return [inner, hashlib.sha256(pickletools.optimize(content.getvalue())).hexdigest()]

    def _own(self, thing: Any) -> Any:
        """Describe a function, class or module of the user's, or an object of such a class."""
        if id(thing) in self._seen:
            return self._seen[id(thing)][0]
        self._seen[id(thing)] = len(self._seen), thing
        if hasattr(thing, "cache_info"):  # which is pickled as a mere name
            raise ValueError(f"{thing.__name__} has a cache of functools; remove that")
        if (home := _home(thing)) in sys.modules and home != "__main__":
            self.modules.add(sys.modules[home])
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        members, fields, state = dict(getattr(thing, "__dict__", {})), dict[str, Any](), []
        if isinstance(thing, type):
            self.classes.append(thing)
            fields = getattr(thing, "model_fields", {})
        if isinstance(thing, type | types.ModuleType):
            ours = ("__", "_abc_", "model_") if hasattr(thing, "model_fields") else ("__", "_abc_")
            code = (types.FunctionType, property, cached_property)
            members = {
                k: v for k, v in members.items() if not k.startswith(ours) or isinstance(v, code)
            }
        else:
            self.data.add(self._variable)
            state = _beyond_attributes(thing)
        parts = [thing.__bases__ if isinstance(thing, type) else type(thing)]
        extra = [
            getattr(thing, "__wrapped__", None),
            {k: repr(v.default) for k, v in fields.items()},
        ]
        return [
            self.describe(parts),
            self._variables(members),
            *map(self.describe, [extra, *state]),
        ]

    def _variables(self, values: Mapping[str, Any]) -> Any:
        """Describe named values, and note which of the names stand for data."""
        found, outer = [], self._variable
        for name, value in values.items():
            self._variable = name if name.isidentifier() else outer
            if isinstance(value, list | tuple | set | dict) and len(value) > _FEW:
                self.data.add(self._variable)
            found.append([self.describe(name), self.describe(value)])
        self._variable = outer
        return found

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        self.functions.append((function, code.co_filename))
        try:
            body = syntax(textwrap.dedent(inspect.getsource(code)))
            self.lines[code.co_filename] = linecache.getlines(code.co_filename)
        except (OSError, SyntaxError):  # typed at a plain prompt, or a lambda within a line
            body = digest(_bytecode(code))
        for name in names_in(code, "IMPORT_NAME"):
            if _is_own_module(name.partition(".")[0]):
                raise ValueError(f"it imports {name} inside itself; import that outside it")
        read = set(names_in(code, "LOAD_GLOBAL", "LOAD_NAME"))
        names = sorted(read & function.__globals__.keys())
        used = {name: function.__globals__[name] for name in names}
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        described = self._variables(used)
        enclosed = [
            value for _, value in self._variables(dict(zip(code.co_freevars, closure, strict=True)))
        ]
        self._variable = function.__name__
        return [body, [described, enclosed, self.describe(defaults), self.describe(vars(function))]]


def _beyond_attributes(thing: Any) -> list[Any]:
    """Return what a pickle keeps of an object beside its ``__dict__``, such as slots."""
    reduced = thing.__reduce_ex__(4)
    if isinstance(reduced, str):
        return []
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    state = None if state is getattr(thing, "__dict__", None) else state
    found = [
        [one for one in arguments or () if one is not type(thing)],
        state,
        [*(items or ())],
        [*(pairs or ())],
    ]
    return found if state is not None or found[0] or found[2] or found[3] else []


def _bytecode(code: types.CodeType) -> list[Any]:
    def argument(value: Any) -> Any:
        if isinstance(value, frozenset):
            return sorted(map(ascii, value))
        return _bytecode(value) if isinstance(value, types.CodeType) else ascii(value)

    return [(step.opname, argument(step.argval)) for step in dis.get_instructions(code)]
