"""The base classes that make a user's function, in Python or R, act as a component.

matchboot *offers* each kind of function some values, such as ``sample`` and ``rng``, and the
function gets those that it names as arguments. Its other arguments are the component's parameters.

A parameter may not have the name of an attribute of these classes. So a new attribute without a
leading underscore would break the users' functions that have an argument of that name.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from matchboot.core.component import Component
from matchboot.core.errors import InputError
from matchboot.core.sample import NO_ALPHA, Sample, Setting
from matchboot.dgps.base import SimulatedDgp
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method
from matchboot.study.usercode.r import functions as r_functions

Caller = Callable[[dict[str, Any], dict[str, Any]], Any]
"""Calls a user's function. It takes the arguments by name, and then all the values on offer."""


class FunctionArgument(NamedTuple):
    """One argument of a user's function."""

    annotation: Any
    default: Any  # ``...`` if it has none


class FunctionComponent(Component):
    """Calls ``function`` with its parameters, and with those of ``offers`` that it asks for."""

    function: ClassVar[Caller]
    arguments: ClassVar[dict[str, FunctionArgument]]
    offers: ClassVar[tuple[str, ...]]

    def _call(self, **offered: Any) -> Any:
        """Call the function with its parameters, and with those ``offered`` values that it names.

        An argument in ``offers`` but not in ``offered``, such as an unset alpha, keeps its default.
        """
        values = {}
        for key in self.arguments:
            if key in offered:
                values[key] = offered[key]
            elif key not in self.offers:
                # A function that changes a parameter in place must not affect its next call.
                values[key] = copy.deepcopy(getattr(self, key))
        return type(self).function(values, offered)

    @property
    def __software__(self) -> list[str]:
        function = type(self).function
        if isinstance(function, r_functions.Function):
            return function.signature.versions
        return []


class FunctionDgp(FunctionComponent, SimulatedDgp):
    """A function that draws a sample."""

    offers: ClassVar[tuple[str, ...]] = ("rng", "n", "alpha", "share")

    @property
    def setting(self) -> Setting:
        """A function that asks for alpha or the share must be given one, or have a default."""
        setting = super().setting
        if math.isnan(setting.alpha):
            for key in ("alpha", "share"):
                if key in self.arguments and self.arguments[key].default is ...:
                    raise InputError(NO_ALPHA)
        return setting

    def draw(self, rng: np.random.Generator) -> Any:
        if self.alpha is None and self.share is None:
            return self._call(rng=rng, n=self.n)
        share = Setting(self.n, self.ratio).share
        return self._call(rng=rng, n=self.n, alpha=float(self.ratio), share=share)


class FunctionEstimator(FunctionComponent, Estimator):
    """A function that estimates an effect from a sample."""

    offers: ClassVar[tuple[str, ...]] = ("sample", "rng")

    def fit(self, sample: Sample, rng: np.random.Generator) -> Any:
        self.check_arms(sample.n_control, sample.n_treated)
        if not isinstance(type(self).function, r_functions.Function):  # R gets a copy in any case
            sample = _copy_of(sample)
        return self._call(sample=sample, rng=rng)


class FunctionMethod(FunctionComponent, Method):
    """A function that gives a variance or an interval for a fit."""

    offers: ClassVar[tuple[str, ...]] = ("fit", "sample", "rng")

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Any:
        fit_copy = copy.copy(fit)
        fit_copy.sample = _copy_of(fit.sample)
        # Going through vars() copies only the arrays that the fit has already computed.
        for key in ("matched", "influence", "score", "_weights"):
            if key in vars(fit):
                vars(fit_copy)[key] = copy.copy(vars(fit)[key])
        return self._call(fit=fit_copy, sample=fit_copy.sample, rng=rng)


def _copy_of(sample: Sample) -> Sample:
    """Copy the arrays, so that a function that sorts them in place changes no other cell's rows."""
    return sample.take(np.arange(sample.n))
