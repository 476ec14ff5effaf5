"""An R function as Python calls it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from matchboot.core.arrays import Ints
from matchboot.core.errors import InputError
from matchboot.core.sample import PER_UNIT, Sample
from matchboot.estimators.base import Fit
from matchboot.study.usercode.contract import weights_of
from matchboot.study.usercode.r.loaded_files import Signature, loaded
from matchboot.study.usercode.r.process import random_seed
from matchboot.study.usercode.r.results import read_result
from matchboot.study.usercode.r.samples import read_sample

_TYPES_OF_A_VECTOR = ({str}, {bool}, {int}, {float}, {int, float})


class Function:
    """The function that ``file.R:function`` names. It takes its arguments by name."""

    def __init__(self, kind: str, name: str, sources: Mapping[str, str]) -> None:
        self._kind = kind
        self._name = name
        _, _, self._name_in_r = name.rpartition(":")
        self._sources = dict(sources)

    @property
    def signature(self) -> Signature:
        """The function's arguments and packages. This starts R and loads the file, if need be."""
        return loaded(self._sources).signature(self._name_in_r)

    def __call__(self, values: Mapping[str, Any], offered: Mapping[str, Any]) -> Any:
        """Call the function with ``values``, which are its arguments by name.

        ``offered`` is all that matchboot supplies to this kind of component, such as ``sample`` and
        ``rng``, whether or not the function asks for it.
        """
        file = loaded(self._sources)
        defaults = file.signature(self._name_in_r).defaults
        arguments = _parameters(values, offered, defaults)
        vectors = [key for key, value in arguments.items() if isinstance(value, np.ndarray)]

        details: dict[str, Any] = {}
        sample = offered.get("sample")
        if sample is not None:
            details["sample"] = _sample_for_r(sample)
            details["covariate_names"] = np.array(sample.names, dtype=object)
            if "sample" in values:
                arguments["sample"] = None  # R fills it in, so that the sample is sent only once
            if "fit" in values:
                arguments["fit"] = _fit_for_r(offered["fit"])

        def answer(question: dict[str, Any]) -> Any:
            """Serve the R code's calls of ``source()`` and ``fit$reestimate()``."""
            if "source" in question:
                return file.sourced_in_a_call(question["source"])
            return _reestimate(offered["fit"], question["rows"], question["se"], offered["rng"])

        returned = file.process.request(
            "call",
            answer,
            name=self._name_in_r,
            kind=self._kind,
            seed=random_seed(offered["rng"]),
            arguments=arguments,
            vectors=vectors,
            **details,
        )
        if self._kind == "dgp":
            return read_sample(returned, self._name)
        return read_result(returned, self._kind, self._name, estimand=values.get("estimand"))


def _parameters(
    values: Mapping[str, Any], offered: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a call's arguments but the sample, fit and rng, less any parameter at its default."""
    parameters = {}
    for key, value in values.items():
        if key in ("sample", "fit", "rng"):
            continue
        if key not in offered and value == defaults[key]:
            continue
        is_vector = isinstance(value, tuple) and set(map(type, value)) in _TYPES_OF_A_VECTOR
        parameters[key] = np.array(value) if is_vector else value
    return parameters


def _sample_for_r(sample: Sample) -> dict[str, Any]:
    fields: dict[str, Any] = {**sample.groups, **sample.extras, "n": sample.n}
    for key in PER_UNIT:
        values = getattr(sample, key)
        if values is not None:
            fields[key] = values
    return fields


def _fit_for_r(fit: Fit) -> dict[str, Any]:
    return {"estimate": fit.estimate, "se": fit.se, "weights": weights_of(fit), "score": fit.score}


def _reestimate(fit: Fit, rows: Any, with_se: bool, rng: np.random.Generator) -> Any:
    """Serve R's ``fit$reestimate``.

    A resample is a vector of row numbers, counted from 1. ``rows`` is one resample, a list of
    resamples, or a matrix with a resample in each row.
    """
    n = fit.sample.n
    resamples: Any
    if isinstance(rows, list):
        resamples = [_counted_from_zero(resample, n) for resample in rows]
    else:
        resamples = np.atleast_2d(_counted_from_zero(rows, n))
        if resamples.shape[0] == n and resamples.shape[1] != n:
            raise InputError(
                f"reestimate takes a resample in each row, but this matrix has {n} rows, as the "
                "sample has. If the resamples are its columns, as from replicate(), pass t(rows). "
                "If not, pass asplit(rows, 1)."
            )
    results = fit.reestimate(resamples, se=with_se, rng=rng)
    if with_se:
        estimates, ses = results
        return {"estimate": estimates, "se": ses}
    return results


def _counted_from_zero(rows: Any, n: int) -> Ints:
    numbers = np.atleast_1d(rows)
    is_numeric = numbers.dtype.kind == "f" and not np.isnan(numbers).any()
    if not is_numeric or (numbers != np.floor(numbers.clip(1, n))).any():
        raise InputError(
            f"reestimate takes row numbers from 1 to {n}: a vector, a matrix with a resample in "
            "each row, or a list of vectors."
        )
    return numbers.astype(np.int64) - 1
