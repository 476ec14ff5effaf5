"""Turning a user's function or class into a component class like any built-in.

A function's arguments become the component's parameters. Whatever the user's code returns passes
through ``contract.py``.
"""

import contextlib
import enum
import inspect
import socket
import typing
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pydantic

from matchboot.core.component import Component
from matchboot.core.errors import InputError, ProcessEnded, suggest
from matchboot.core.sample import Sample
from matchboot.dgps.base import Dgp
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Method, Variance
from matchboot.study.dependencies.fingerprints import is_r
from matchboot.study.usercode.contract import as_fit, as_sample, as_variance
from matchboot.study.usercode.function_components import (
    Caller,
    FunctionArgument,
    FunctionComponent,
    FunctionDgp,
    FunctionEstimator,
    FunctionMethod,
)
from matchboot.study.usercode.loading import all_sources, load_module, users_traceback
from matchboot.study.usercode.r import functions as r_functions
from matchboot.study.usercode.r import loaded_files

_BASE_FOR_CLASSES: dict[str, type[Component]] = {
    "dgp": Dgp,
    "estimator": Estimator,
    "method": Method,
}
_BASE_FOR_FUNCTIONS: dict[str, type[FunctionComponent]] = {
    "dgp": FunctionDgp,
    "estimator": FunctionEstimator,
    "method": FunctionMethod,
}


def users_sources(name: str, path: Path, *, where: str) -> dict[str, str]:
    """Return by path the text of the file at ``path``, and of the user's files that it uses.

    ``name`` is only for error messages.
    """
    if not is_r(path.name):
        return all_sources(path, where=where)
    with _errors_as_bad_input(name, where):
        return loaded_files.all_sources(path)


def users_component(
    kind: str, name: str, sources: Mapping[str, str], *, where: str
) -> type[Component]:
    """Return the component that ``file.py:object`` or ``file.R:function`` names."""
    with _errors_as_bad_input(name, where):
        main_file = next(iter(sources))
        if not is_r(main_file):
            return _adapt_from_module(kind, name, load_module(sources))
        defaults = r_functions.Function(kind, name, sources).signature.defaults
        return _adapt_r_function(kind, name, tuple(sources.items()), tuple(defaults.items()))


@contextlib.contextmanager
def _errors_as_bad_input(name: str, where: str) -> Iterator[None]:
    """Turn whatever goes wrong while a user's file is loaded into an ``InputError``."""
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = f"It {error}." if isinstance(error, ProcessEnded) else users_traceback(error)
        problem = f"loading {name} failed.\n{cause}" if cause else f"{name}: {error}"
        if "there is no package called" in problem:
            problem += f"\nInstall it for the R on {socket.gethostname()}, with install.packages()."
        raise InputError(f"{where}: {problem}") from None


@cache
def _adapt_r_function(
    kind: str,
    name: str,
    sources: tuple[tuple[str, str], ...],
    defaults: tuple[tuple[str, Any], ...],
) -> type[Component]:
    """Adapt a function in R. The two dicts come as tuples of pairs, so that they can be cached."""
    arguments = {key: FunctionArgument(_type_for(default), default) for key, default in defaults}
    caller = r_functions.Function(kind, name, dict(sources))
    return _completed(_class_for_function(kind, name, caller, arguments), name)


@cache
def _adapt_from_module(kind: str, name: str, module: ModuleType) -> type[Component]:
    object_name = _object_name(name)
    definition = getattr(module, object_name, None)
    if not callable(definition):
        defined_names = [
            key
            for key, value in vars(module).items()
            if getattr(value, "__module__", "") == module.__name__
        ]
        hint = suggest(object_name, defined_names)
        raise InputError(f"the file has no function or class {object_name!r}. {hint}")
    return adapt(kind, name, definition)


def adapt(kind: str, name: str, definition: Any) -> type[Component]:
    """Return a user's Python function or class as a component class with this name."""
    if not isinstance(definition, type):

        def caller(values: dict[str, Any], offered: dict[str, Any]) -> Any:
            return definition(**values)

        return _completed(_class_for_function(kind, name, caller, _arguments_of(definition)), name)

    base = _BASE_FOR_CLASSES[kind]
    if not issubclass(definition, base) or inspect.isabstract(definition):
        raise InputError(
            f"a class must be a complete subclass of matchboot.extend.{base.__name__}."
        )
    # ``_completed`` changes a class in place, so it gets a subclass and not the user's own class.
    subclass = pydantic.create_model(
        _object_name(name), __base__=definition, __module__=definition.__module__
    )
    return _completed(subclass, name)


def _object_name(name: str) -> str:
    """Return the ``ipw`` of ``mine.py:ipw``."""
    _, _, object_name = name.rpartition(":")
    return object_name


def _arguments_of(function: Callable[..., Any]) -> dict[str, FunctionArgument]:
    hints = typing.get_type_hints(function, include_extras=True)
    arguments = {}
    for key, parameter in inspect.signature(function).parameters.items():
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise InputError(f"the argument {key!r} cannot be passed by name. Make it a plain one.")
        default = ... if parameter.default is parameter.empty else parameter.default
        arguments[key] = FunctionArgument(hints.get(key, _type_for(default)), default)
    return arguments


def _type_for(default: Any) -> Any:
    """Return the type of an argument that has no annotation.

    If its default is a list, then a list in a workflow is one value for the argument, and not
    several values to try in turn.
    """
    if isinstance(default, tuple | list):
        return tuple[Any, ...]
    return Any


def _class_for_function(
    kind: str, name: str, caller: Caller, arguments: dict[str, FunctionArgument]
) -> Any:
    """Make a component class with a parameter for each argument that matchboot does not supply."""
    base = _BASE_FOR_FUNCTIONS[kind]
    fields = {}
    for key, argument in arguments.items():
        if key in base.offers:
            continue
        if key == "fit" and kind == "estimator":
            raise InputError("it takes a fit, so it is a method. An estimator takes sample.")
        if hasattr(base, key) or key in ("name", "function", "arguments") or key.startswith("_"):
            raise InputError(f"matchboot uses the name {key!r} itself. Rename that argument.")
        fields[key] = (argument.annotation, argument.default)
    create_model: Any = pydantic.create_model
    component_class = create_model(_object_name(name), __base__=base, **fields)
    component_class.function = caller
    component_class.arguments = arguments
    return component_class


def _completed(component_class: Any, name: str) -> type[Component]:
    """Name a new class, have its results checked, and check that a workflow can set it up."""
    component_class.name = name
    _convert_results(component_class)
    component_class.model_rebuild()
    for key, field in component_class.model_fields.items():
        is_enum = any(isinstance(option, enum.EnumMeta) for option in component_class.types_of(key))
        has_odd_default = not field.is_required() and not _is_plain(field.default)
        if is_enum or has_odd_default:
            raise InputError(
                f"a workflow cannot spell the argument {key!r}. Use numbers, text, booleans, None "
                "or lists of those, and Literal for a choice."
            )
    return typing.cast(type[Component], component_class)


def _is_plain(value: object) -> bool:
    """Say whether a value is a number, text, a boolean, None, or a list of those."""
    if isinstance(value, tuple | list):
        return all(_is_plain(item) for item in value)
    return isinstance(value, int | float | str | None)


def _convert_results(component_class: Any) -> None:
    """Wrap the methods that run the user's code, so that their results are converted or refused."""
    if component_class.kind == "dgp":
        component_class.draw = _returning_sample(component_class.draw)
    elif component_class.kind == "estimator":
        component_class.fit = _returning_fit(component_class.fit)
    else:
        component_class.variance = _returning_variance(component_class.variance)
        if component_class.apply is not Method.apply:
            component_class.apply = _returning_variance(component_class.apply)


def _returning_sample(users_draw: Callable[..., Any]) -> Callable[..., Any]:
    def draw(self: Dgp, rng: np.random.Generator) -> Any:
        return as_sample(users_draw(self, rng), self.name)

    return draw


def _returning_fit(users_fit: Callable[..., Any]) -> Callable[..., Fit]:
    def fit(self: Estimator, sample: Sample, rng: np.random.Generator) -> Fit:
        return as_fit(users_fit(self, sample, rng), self, sample)

    return fit


def _returning_variance(users_method: Callable[..., Any]) -> Callable[..., Variance]:
    def variance(self: Method, *arguments: Any, **options: Any) -> Variance:
        return as_variance(users_method(self, *arguments, **options), self.name)

    return variance
