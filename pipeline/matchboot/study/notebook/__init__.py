"""Functions and classes that are given as objects, as in a notebook, and not named in a file.

``pack`` turns such an object into a small generated Python file, which is then stored and sent to
workers like any user's file. The file holds the object's fingerprint, and a pickle of the object
with whatever it uses from outside the installed packages.

Stored studies import ``matchboot.study.notebook.unpack`` by that name, so it must stay here.
"""

import base64
import contextlib
import importlib
import io
import linecache
import pickle
import sys
import types
import typing
from collections.abc import Iterator
from typing import Any

import cloudpickle

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.core.labels import digest
from matchboot.store.plan import HOLDS
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX
from matchboot.study.notebook.description import ObjectDescriber

_GENERATED_FILE = """# {fingerprint}
{holds_line}from matchboot.study.notebook import unpack
{name} = unpack("{content}", __name__)
"""
# Under this attribute, pydantic keeps all the variables that were in scope when a class was made.
_PYDANTIC_NAMESPACE = "__pydantic_parent_namespace__"


def pack(definition: Any, *, where: str) -> tuple[str, dict[str, str]]:
    """Return the name by which a workflow knows a function or class, and its generated file."""
    name = getattr(definition, "__name__", "")
    if not isinstance(definition, types.FunctionType | type) or not name.isidentifier():
        raise InputError(
            f"{where}: name = {definition!r:.80} has no name to label its rows by. Write it with "
            "def, and give its other arguments as parameters of the entry."
        )
    describer = ObjectDescriber()
    try:
        fingerprint = digest(describer.describe(definition))
        pickled = _pickled(definition, describer)
    except Exception as error:
        raise InputError(
            f"{where}: {name} cannot be sent to the workers ({error}). Let it use only functions "
            "and plain data from outside itself, or put it in a file and name that."
        ) from None
    if len(pickled) > limits.SETTINGS_BYTES:
        raise InputError(
            f"{where}: {name} uses {len(pickled):,} bytes of variables, and the limit is "
            f"{limits.SETTINGS_BYTES:,}. Let it read that data from a file."
        )

    holds_line = ""  # a comment that names the variables whose data are stored with the study
    if describer.data_variables:
        holds_line = f"{HOLDS}{', '.join(sorted(describer.data_variables))}\n"
    text = _GENERATED_FILE.format(
        fingerprint=fingerprint,
        holds_line=holds_line,
        name=name,
        content=base64.b64encode(pickled).decode(),
    )
    return NOTEBOOK_PREFIX + name, {f"{NOTEBOOK_PREFIX}{name}.py": text}


def _pickled(definition: Any, describer: ObjectDescriber) -> bytes:
    """Pickle a function or class that has been described, in the form that ``unpack`` reads."""
    hints = {}
    if not isinstance(definition, type):
        hints = typing.get_type_hints(definition, include_extras=True)
    with _pickling_by_value(describer):
        contents = (definition, hints, describer.functions, describer.source_lines)
        pickled: bytes = cloudpickle.dumps(contents)
    return pickled


@contextlib.contextmanager
def _pickling_by_value(describer: ObjectDescriber) -> Iterator[None]:
    """Have cloudpickle copy the code of the user's modules, which a worker could not import.

    Pydantic's record of the variables around each class is removed in the meantime, since it
    would bring the whole notebook into the pickle.
    """
    with contextlib.ExitStack() as stack:
        for module in describer.modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        for users_class in describer.classes:
            namespace = vars(users_class).get(_PYDANTIC_NAMESPACE)
            if namespace:
                stack.callback(setattr, users_class, _PYDANTIC_NAMESPACE, namespace)
                setattr(users_class, _PYDANTIC_NAMESPACE, None)
        yield


def unpack(content: str, module: str) -> Any:
    """Rebuild the function or class that ``pack`` stored as ``content``.

    Its functions are made part of the generated ``module``. An exception in one of them is then
    recognised as coming from the user's code, and its traceback shows their lines.
    """
    unpickler = _Unpickler(io.BytesIO(base64.b64decode(content)))
    definition, hints, functions, source_lines = unpickler.load()
    for file, lines in source_lines.items():
        linecache.cache[file] = (0, None, lines, file)
    for function, file in functions:
        if _is_copy(function):
            function.__globals__["__name__"] = module
            function.__code__ = _with_file_name(function.__code__, file)
    if hints:
        definition.__annotations__ = hints
    return definition


class _Unpickler(pickle.Unpickler):
    """Finds matchboot's public classes in ``matchboot.extend``.

    A pickle names the module in which a class was defined, and later versions may have moved it.
    """

    def find_class(self, module: str, name: str) -> Any:
        extend = importlib.import_module("matchboot.extend")
        outer_name, _, _ = name.partition(".")
        if module.startswith("matchboot.") and outer_name in extend.__all__:
            module = extend.__name__
        return super().find_class(module, name)


def _is_copy(function: types.FunctionType) -> bool:
    """Say whether a function has globals of its own, and not those of a module that is loaded."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    return getattr(module, "__dict__", None) is not function.__globals__


def _with_file_name(code: types.CodeType, file: str) -> types.CodeType:
    """Give code back the name of its file, which a pickle leaves out and a traceback needs."""
    constants = []
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):  # a nested function
            constant = _with_file_name(constant, file)
        constants.append(constant)
    return code.replace(co_filename=file, co_consts=tuple(constants))
