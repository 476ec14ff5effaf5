"""Describing a live function or class, and all that it refers to, so that it can be hashed.

The rows of a notebook's function depend on what the function can reach: its own syntax, and the
values of the variables that it reads. The *description* of those is made of lists, strings and
numbers, and is the same in every process. A pickle would not be.

The hash of the description is the stored fingerprint, so the shape and the order of everything
that is returned here must not change.
"""

import copy
import dis
import hashlib
import importlib.util
import inspect
import io
import linecache
import pickletools
import sys
import textwrap
import types
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np
from dask.tokenize import tokenize

from matchboot.core.labels import digest
from matchboot.study.dependencies.code_dependencies import names_in
from matchboot.study.dependencies.fingerprints import syntax_hash
from matchboot.study.usercode.python_sources import is_installed

_MOST_ITEMS_OF_A_SETTING = 10  # a longer list, tuple, set or dict is reported as stored data
_PICKLE_PROTOCOL = 4


class ObjectDescriber:
    """Describes an object, and on the way collects what is needed to pickle it.

    Attributes
    ----------
    modules
        The user's own modules that the object uses, which workers may lack.
    classes
        The user's classes that it uses.
    functions
        The user's functions that it uses, each with the name of its file.
    source_lines
        The lines of those files, for tracebacks.
    data_variables
        The names of the variables that hold more than code or a single value. Users are told that
        these are stored with the study.
    """

    def __init__(self) -> None:
        self.modules: set[types.ModuleType] = set()
        self.classes: list[type] = []
        self.functions: list[tuple[types.FunctionType, str]] = []
        self.source_lines: dict[str, list[str]] = {}
        self.data_variables: set[str] = set()
        self._current_variable = ""  # the name of the variable whose value is being described
        # By id, each visited object's number, and the object itself so that its id is not reused.
        self._visited: dict[int, tuple[int, Any]] = {}

    def describe(self, value: Any) -> Any:
        """Return the description of any value."""
        value = getattr(value, "py_func", value)  # the Python function behind a numba function
        # This test comes first, because a user's class may derive from a number or a container.
        if not _is_library(type(value).__module__):
            return self._describe_users_object(value)
        if isinstance(value, int | float | complex | str | bytes | None):
            return ascii(value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return self._describe_array(value)
        if isinstance(value, list | tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(digest(self._branch().describe(item)) for item in value)
        if isinstance(value, Mapping):
            return self.describe(list(value.items()))
        if isinstance(value, property):
            return self.describe(value.fget)
        if isinstance(value, cached_property):
            return self.describe(value.func)
        if isinstance(value, staticmethod | classmethod):
            return self.describe(value.__func__)
        if isinstance(value, partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, types.MemberDescriptorType):  # a slot of a class with __slots__
            return value.__name__
        if _is_library(_module_of(value)):
            if inspect.isroutine(value) or isinstance(value, types.ModuleType | type | np.ufunc):
                return self._describe_library_code(value)
            return self._describe_library_instance(value)
        if isinstance(value, types.MethodType):
            return self.describe([value.__func__, value.__self__])
        return self._describe_users_object(value)

    def _branch(self) -> "ObjectDescriber":
        """Return a describer for one item of a set, which adds to the same collections.

        It gets a copy of the record of visited objects, so that a set's hash does not depend on
        the order of iteration.
        """
        branch = copy.copy(self)
        branch._visited = dict(self._visited)
        return branch

    def _describe_array(self, array: Any) -> Any:
        if array.size > 1:
            self.data_variables.add(self._current_variable)
        description = [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
        if np.ma.isMaskedArray(array):
            return [description, self.describe(array.mask)]
        return description

    def _describe_library_code(self, code: Any) -> Any:
        """Describe an installed function, class or module by its name and any values it holds.

        A bound method, such as ``array.mean``, holds its object. A function that a library made
        inside another function holds the values of its closure.
        """
        held = getattr(code, "__self__", None)
        is_nested = "<locals>" in getattr(code, "__qualname__", "")
        if held is None and is_nested and not str(_module_of(code)).startswith("pydantic"):
            held = _closure_values(code)
        if held is None or isinstance(held, types.ModuleType | type):
            return [code.__name__, None]
        return [code.__name__, self.describe(held)]

    def _describe_library_instance(self, instance: Any) -> Any:
        """Describe an instance of an installed class, such as a data frame or a fitted model.

        The description is Dask's hash of the instance, unless the instance holds a set or one of
        the user's objects. Those are described on their own, and the rest is hashed as a pickle.
        """
        self.data_variables.add(self._current_variable)
        buffer = io.BytesIO()
        pickler = _LibraryPickler(buffer, self.describe)
        pickler.dump(instance)
        if not pickler.descriptions:
            return tokenize(instance, ensure_deterministic=True)
        remainder = pickletools.optimize(buffer.getvalue())
        return [pickler.descriptions, hashlib.sha256(remainder).hexdigest()]

    def _describe_users_object(self, value: Any) -> Any:
        """Describe a user's function, class or module, or an instance of a user's class.

        An object that was visited before is described by its number, which ends any cycle.
        """
        if id(value) in self._visited:
            number, _ = self._visited[id(value)]
            return number
        self._visited[id(value)] = (len(self._visited), value)
        if hasattr(value, "cache_info"):  # a pickle would hold only the name of such a function
            raise ValueError(f"{value.__name__} has a cache of functools; remove that")
        module_name = _module_of(value)
        if module_name in sys.modules and module_name != "__main__":
            self.modules.add(sys.modules[module_name])
        if isinstance(value, types.FunctionType):
            return self._describe_function(value)
        return self._describe_by_attributes(value)

    def _describe_by_attributes(self, value: Any) -> Any:
        """Describe a class, a module or an instance: its ancestry, attributes and other state."""
        ancestry: Any = type(value)
        field_defaults = {}
        if isinstance(value, type):
            self.classes.append(value)
            ancestry = value.__bases__
            for name, field in getattr(value, "model_fields", {}).items():
                field_defaults[name] = repr(field.default)

        if isinstance(value, type | types.ModuleType):
            attributes = _declared_attributes(value)
            other_state = []
        else:
            self.data_variables.add(self._current_variable)
            attributes = dict(getattr(value, "__dict__", {}))
            other_state = _state_beyond_attributes(value)

        wrapped_function = getattr(value, "__wrapped__", None)
        return [
            self.describe([ancestry]),
            self._describe_variables(attributes),
            self.describe([wrapped_function, field_defaults]),
            *self.describe(other_state),
        ]

    def _describe_variables(self, variables: Mapping[str, Any]) -> list[list[Any]]:
        """Describe each name with its value, and note which of the names stand for data."""
        descriptions = []
        outer_variable = self._current_variable
        for name, value in variables.items():
            self._current_variable = name if name.isidentifier() else outer_variable
            is_container = isinstance(value, list | tuple | set | dict)
            if is_container and len(value) > _MOST_ITEMS_OF_A_SETTING:
                self.data_variables.add(self._current_variable)
            descriptions.append([self.describe(name), self.describe(value)])
        self._current_variable = outer_variable
        return descriptions

    def _describe_function(self, function: types.FunctionType) -> Any:
        """Describe a user's function: its body, and every value that it reads from outside."""
        code = function.__code__
        self.functions.append((function, code.co_filename))
        body_hash = self._hash_body(code)
        _refuse_inner_imports(code)

        names_read = set(names_in(code, "LOAD_GLOBAL", "LOAD_NAME"))
        global_names = sorted(names_read & function.__globals__.keys())
        global_variables = {name: function.__globals__[name] for name in global_names}
        closure_variables = dict(zip(code.co_freevars, _closure_values(function), strict=True))

        of_globals = self._describe_variables(global_variables)
        of_closure = [value for _, value in self._describe_variables(closure_variables)]
        self._current_variable = function.__name__  # data in a default is listed under this name
        of_defaults = self.describe([function.__defaults__, function.__kwdefaults__])
        of_attributes = self.describe(vars(function))
        return [body_hash, [of_globals, of_closure, of_defaults, of_attributes]]

    def _hash_body(self, code: types.CodeType) -> str:
        """Hash a function's syntax, or its bytecode if its source cannot be had."""
        try:
            body_hash = syntax_hash(textwrap.dedent(inspect.getsource(code)))
            self.source_lines[code.co_filename] = linecache.getlines(code.co_filename)
        except (OSError, SyntaxError):  # typed at a plain prompt, or a lambda within a line
            body_hash = digest(_describe_bytecode(code))
        return body_hash


class _LibraryPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles a library's object, but describes any set or user's object within it instead.

    The pickles of those would differ from one process to the next.
    """

    def __init__(self, file: io.BytesIO, describe: Callable[[Any], Any]) -> None:
        super().__init__(file)
        self._describe = describe
        self.descriptions: list[Any] = []

    def persistent_id(self, value: Any) -> str | None:
        """Return None to have a value pickled, or else a placeholder that is written for it."""
        if type(value) in (str, int, float, bytes, tuple, list, dict):
            return None
        if _is_library(_module_of(value)) and type(value) not in (set, frozenset):
            return None
        self.descriptions.append(self._describe(value))
        return ""


def _module_of(value: Any) -> str | None:
    """Return the name of the module that defines a value or its class, or a module's own name."""
    if isinstance(value, types.ModuleType):
        return value.__name__
    return getattr(value, "__module__", type(value).__module__)


def _is_library(module_name: str | None) -> bool:
    """Say whether a loaded module is part of Python, of matchboot or of an installed package."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return False
    file = getattr(module, "__file__", None)
    if not file:  # it is built into Python
        return True
    return is_installed(file)


def _refuse_inner_imports(code: types.CodeType) -> None:
    """Raise if a function's body imports a user's module, which a pickle would not include."""
    for name in names_in(code, "IMPORT_NAME"):
        top_level_name, _, _ = name.partition(".")
        if _is_users_module(top_level_name):
            raise ValueError(f"it imports {name} inside itself; import that outside it")


def _is_users_module(name: str) -> bool:
    """Say whether a module, which need not be loaded, lies outside the installed packages."""
    if not name:  # a relative import, as in "from . import helper"
        return True
    module_spec = importlib.util.find_spec(name)
    if module_spec is None or not module_spec.has_location:
        return False
    return not is_installed(str(module_spec.origin))


def _closure_values(function: Any) -> list[Any]:
    cells = getattr(function, "__closure__", None) or ()
    return [cell.cell_contents for cell in cells]


def _declared_attributes(owner: type | types.ModuleType) -> dict[str, Any]:
    """Return a class's or a module's attributes, less those that Python and pydantic add.

    A function or property stays whatever its name is, so that ``__call__`` counts.
    """
    added_prefixes: tuple[str, ...] = ("__", "_abc_")
    if hasattr(owner, "model_fields"):
        added_prefixes += ("model_",)
    attributes = {}
    for name, value in dict(vars(owner)).items():
        is_code = isinstance(value, types.FunctionType | property | cached_property)
        if is_code or not name.startswith(added_prefixes):
            attributes[name] = value
    return attributes


def _state_beyond_attributes(instance: Any) -> list[Any]:
    """Return what a pickle keeps of an instance beside its ``__dict__``, such as slots and items.

    The list is empty if there is nothing more.
    """
    reduced = instance.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduced, str):  # the instance is pickled by its name
        return []
    # The last three of these five entries are optional. See ``object.__reduce__``.
    _, arguments, state, list_items, dict_items = (*reduced, None, None, None)[:5]
    if state is getattr(instance, "__dict__", None):
        state = None
    arguments = [argument for argument in arguments or () if argument is not type(instance)]
    list_items = list(list_items or ())
    dict_items = list(dict_items or ())
    if state is None and not arguments and not list_items and not dict_items:
        return []
    return [arguments, state, list_items, dict_items]


def _describe_bytecode(code: types.CodeType) -> list[Any]:
    """Return each instruction's name with its argument, and no file names or line numbers."""
    instructions = []
    for instruction in dis.get_instructions(code):
        argument = instruction.argval
        if isinstance(argument, frozenset):
            description: Any = sorted(ascii(item) for item in argument)
        elif isinstance(argument, types.CodeType):
            description = _describe_bytecode(argument)
        else:
            description = ascii(argument)
        instructions.append((instruction.opname, description))
    return instructions
