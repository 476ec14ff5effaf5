"""Turning a user's function or class into a component like any built-in."""

import contextlib
import copy
import enum
import inspect
import math
import socket
import typing
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import pydantic

from matchboot.core.component import Component
from matchboot.core.errors import InputError, ProcessEnded, suggest
from matchboot.core.sample import NO_ALPHA, Sample, Setting
from matchboot.dgps.base import Dgp, SimulatedDgp
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method
from matchboot.study.dependencies.fingerprints import is_r
from matchboot.study.usercode.contract import as_fit, as_sample, as_variance
from matchboot.study.usercode.loading import all_sources, load_module, users_traceback
from matchboot.study.usercode.r import functions as in_r
from matchboot.study.usercode.r import loaded_files

_Call = Callable[[dict[str, Any], dict[str, Any]], Any]  # of the arguments, and all on offer
_Arguments = dict[str, tuple[Any, Any]]  # each one's type, and its default or else ``...``


class _Function(Component):
    """Calls ``function`` with its parameters, and with those of ``offers`` that it asks for."""

    function: ClassVar[_Call]
    arguments: ClassVar[_Arguments]
    offers: ClassVar[tuple[str, ...]]

    def _call(self, **offered: Any) -> Any:
        values = {
            key: offered[key] if key in offered else copy.deepcopy(getattr(self, key))
            for key in self.arguments
            if key in offered or key not in self.offers
        }
        return type(self).function(values, offered)

    @property
    def __software__(self) -> list[str]:
        function = type(self).function
        return function.signature.versions if isinstance(function, in_r.Function) else []


class _FunctionDgp(_Function, SimulatedDgp):
    offers: ClassVar[tuple[str, ...]] = ("rng", "n", "alpha", "share")

    @property
    def setting(self) -> Setting:
        """A function that asks for alpha or the share must be given one, or have a default."""
        setting, asked = super().setting, self.arguments
        for key in {"alpha", "share"} & asked.keys() if math.isnan(setting.alpha) else ():
            if asked[key][1] is ...:
                raise InputError(NO_ALPHA)
        return setting

    def draw(self, rng: np.random.Generator) -> Any:
        if self.alpha is None and self.share is None:
            return self._call(rng=rng, n=self.n)
        share = Setting(self.n, self.ratio).share
        return self._call(rng=rng, n=self.n, alpha=float(self.ratio), share=share)


class _FunctionEstimator(_Function, Estimator):
    offers: ClassVar[tuple[str, ...]] = ("sample", "rng")

    def fit(self, sample: Sample, rng: np.random.Generator) -> Any:
        self.check_arms(sample.n_control, sample.n_treated)
        is_sent = isinstance(type(self).function, in_r.Function)
        return self._call(sample=sample if is_sent else _copy(sample), rng=rng)


class _FunctionMethod(_Function, Method):
    offers: ClassVar[tuple[str, ...]] = ("fit", "sample", "rng")

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Any:
        own = copy.copy(fit)
        own.sample = _copy(fit.sample)
        for key in {"matched", "influence", "score"} & vars(fit).keys():
            vars(own)[key] = copy.copy(vars(fit)[key])
        return self._call(fit=own, sample=own.sample, rng=rng)


def _copy(sample: Sample) -> Sample:
    """Copy the arrays: a function that sorts them in place must not change other cells' rows."""
    return sample.take(np.arange(sample.n))


_BASES: dict[str, tuple[type[Component], type[_Function]]] = {
    "dgp": (Dgp, _FunctionDgp),
    "estimator": (Estimator, _FunctionEstimator),
    "method": (Method, _FunctionMethod),
}


@contextlib.contextmanager
def _loading(name: str, where: str) -> Iterator[None]:
    """Make whatever goes wrong while a user's file is loaded a fault in the input."""
    try:
        yield
    except (Exception, SystemExit) as error:
        shown = f"It {error}." if isinstance(error, ProcessEnded) else users_traceback(error)
        problem = f"loading {name} failed.\n{shown}" if shown else f"{name}: {error}"
        if "there is no package called" in problem:
            problem += f"\nInstall it for the R on {socket.gethostname()}, with install.packages()."
        raise InputError(f"{where}: {problem}") from None


def users_sources(name: str, path: Path, *, where: str) -> dict[str, str]:
    """Return the text of the file in ``file:object``, and of the user's files that it uses."""
    if not is_r(path.name):
        return all_sources(path, where=where)
    with _loading(name, where):
        return loaded_files.all_sources(path)


def users_component(
    kind: str, name: str, sources: Mapping[str, str], *, where: str
) -> type[Component]:
    """Return the component that ``file.py:object`` or ``file.R:function`` names."""
    with _loading(name, where):
        if not is_r(next(iter(sources))):
            return _adapt(kind, name, load_module(sources))
        defaults = in_r.Function(kind, name, sources).signature.defaults
        return _adapt_r(kind, name, tuple(sources.items()), tuple(defaults.items()))


@cache
def _adapt_r(
    kind: str,
    name: str,
    sources: tuple[tuple[str, str], ...],
    defaults: tuple[tuple[str, Any], ...],
) -> type[Component]:
    arguments = {key: (_unannotated(default), default) for key, default in defaults}
    function = in_r.Function(kind, name, dict(sources))
    return _finished(_from_function(kind, name, function, arguments), name)


@cache
def _adapt(kind: str, name: str, module: ModuleType) -> type[Component]:
    wanted = name.rpartition(":")[2]
    own = [
        key
        for key, value in vars(module).items()
        if getattr(value, "__module__", "") == module.__name__
    ]
    if not callable(found := getattr(module, wanted, None)):
        raise InputError(f"the file has no function or class {wanted!r}. {suggest(wanted, own)}")
    return adapt(kind, name, found)


def adapt(kind: str, name: str, found: Any) -> type[Component]:
    """Return a user's function or class as a component with this name."""
    if not isinstance(found, type):
        arguments = _arguments(found)
        return _finished(_from_function(kind, name, lambda own, _: found(**own), arguments), name)
    if not issubclass(found, base := _BASES[kind][0]) or inspect.isabstract(found):
        raise InputError(
            f"a class must be a complete subclass of matchboot.extend.{base.__name__}."
        )
    wanted = name.rpartition(":")[2]
    return _finished(
        pydantic.create_model(wanted, __base__=found, __module__=found.__module__), name
    )


def _from_function(kind: str, name: str, function: _Call, arguments: _Arguments) -> Any:
    adapter = _BASES[kind][1]
    fields: Any = {key: field for key, field in arguments.items() if key not in adapter.offers}
    for key in fields:
        if key == "fit" and kind == "estimator":
            raise InputError("it takes a fit, so it is a method. An estimator takes sample.")
        if hasattr(adapter, key) or key in ("name", "function", "arguments") or key.startswith("_"):
            raise InputError(f"matchboot uses the name {key!r} itself. Rename that argument.")
    create: Any = pydantic.create_model
    component = create(name.rpartition(":")[2], __base__=adapter, **fields)
    component.function, component.arguments = function, arguments
    return component


def _finished(component: Any, name: str) -> type[Component]:
    component.name = name
    _hold_to_contract(component)
    component.model_rebuild()
    for key, field in component.model_fields.items():
        is_enum = any(isinstance(kind, enum.EnumMeta) for kind in component.types_of(key))
        if is_enum or not (field.is_required() or _is_plain(field.default)):
            raise InputError(
                f"a workflow cannot spell the argument {key!r}. Use numbers, text, booleans, None "
                "or lists of those, and Literal for a choice."
            )
    return typing.cast(type[Component], component)


def _hold_to_contract(component: Any) -> None:
    """Convert or refuse whatever a user's code returns."""
    if component.kind == "dgp":
        draw = component.draw
        component.draw = lambda self, rng: as_sample(draw(self, rng), self.name)
    elif component.kind == "estimator":
        fit = component.fit
        component.fit = lambda self, sample, rng: as_fit(fit(self, sample, rng), self, sample)
    else:
        variance, apply = component.variance, component.apply
        component.variance = lambda self, *a, **k: as_variance(variance(self, *a, **k), self.name)
        if apply is not Method.apply:
            component.apply = lambda self, *a, **k: as_variance(apply(self, *a, **k), self.name)


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _arguments(function: Callable[..., Any]) -> _Arguments:
    hints, arguments = typing.get_type_hints(function, include_extras=True), {}
    for key, parameter in inspect.signature(function).parameters.items():
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise InputError(f"the argument {key!r} cannot be passed by name. Make it a plain one.")
        default = ... if parameter.default is parameter.empty else parameter.default
        arguments[key] = (hints.get(key, _unannotated(default)), default)
    return arguments


def _unannotated(default: Any) -> Any:
    return tuple[Any, ...] if isinstance(default, tuple | list) else Any
