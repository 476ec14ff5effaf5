"""What a user's code must return. Anything with a clear meaning is converted to the plain type.

The rest is refused in words that name their file. Built-ins are held to this by the tests.
"""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import fields
from typing import Any

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable, listing
from matchboot.core.intervals import Ends, Intervals
from matchboot.core.sample import PER_UNIT, Sample
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Variance

_OF_NEAREST = {"neighbors", "one-neighbor", "learned"}


class WrongResult(TypeError):
    """A user's code returned something that cannot be used."""


def number(value: Any, what: str) -> float:
    """Take a Python or NumPy number or boolean, or an array that holds just one."""
    if isinstance(value, float | int | numbers.Real):  # the last is slow to check
        return float(value)
    if np.ma.is_masked(value):
        return math.nan
    array = np.asarray(value if hasattr(value, "__array__") else ())
    if array.size == 1 and array.dtype.kind in "biuf":
        return float(array.item())
    raise WrongResult(f"{what} must be a number, not {_shown(value)}")


def _numbers(values: Any, length: int | None, what: str) -> Floats:
    try:
        array = np.asarray(values)
    except ValueError:  # a ragged list
        array = np.empty(())
    if array.ndim != 1 or array.dtype.kind not in "biuf" or length not in (None, len(array)):
        raise WrongResult(f"{what} must be {length or 'a list of'} numbers, not {_shown(values)}")
    return array.astype(np.float64)


def _count(value: Any, what: str) -> int | None:
    if value is None:
        return None
    if not (count := number(value, what)).is_integer() or abs(count) >= 2**63:
        raise WrongResult(f"{what} must be a whole number, not {count}")
    return int(count)


def _shown(value: object) -> str:
    if shape := getattr(value, "shape", ()):
        return f"{type(value).__name__} of shape {shape}"
    text = repr(value) if len(repr(value)) <= 60 else f"{value!r:.57}..."
    return text if value is None else f"the {type(value).__name__} {text}"


def as_sample(returned: Any, name: str) -> Any:
    """Take a dict with the fields of a ``Sample``. Any other entries become its ``extras``."""
    if not isinstance(returned, Mapping):
        return returned
    for key in ("outcome", "treatment", "covariates"):
        if np.asarray(_entry(returned, key, name)).dtype.kind not in "biuf":
            raise WrongResult(f"{name}: {key} must hold numbers, not {_shown(returned[key])}")
    known = {field.name for field in fields(Sample)}
    own = {key: value for key, value in returned.items() if key in known}
    own["extras"] = {**own.get("extras", {}), **{k: returned[k] for k in returned.keys() - known}}
    own["names"] = tuple(own.get("names", ()))
    return Sample(**own)


def _entry(returned: Mapping[Any, Any], key: str, name: str) -> Any:
    if key not in returned:
        raise WrongResult(f"{name} returned no {key!r}, but only: {listing(returned) or 'nothing'}")
    return returned[key]


def _rest(returned: Mapping[Any, Any], taken: Set[str], name: str) -> tuple[Any, Any]:
    """Return the details and the 95% interval among the entries of a dict."""
    details = {
        str(key): None if value is None else number(value, f"{name}: its result's entry {key!r}")
        for key, value in returned.items()
        if key not in {*taken, "lower", "upper"}
    }
    if not returned.keys() & {"lower", "upper"}:
        return details or None, None
    ends = [number(_entry(returned, key, name), f"{name}: {key}") for key in ("lower", "upper")]
    return details or None, _intervals({0.95: ends}, name)


def check_sample(name: str, sample: object, n: int, needs: Iterable[tuple[str, bool]]) -> None:
    """Raise unless a sample can be scored. ``needs`` has each (estimand, is conditional)."""
    if not isinstance(sample, Sample):
        raise TypeError(f"{name} must return a matchboot.Sample, not {type(sample).__name__}")
    arrays = {key: values for key in PER_UNIT if (values := getattr(sample, key)) is not None}
    for key, values in arrays.items():
        if np.ndim(values) != (2 if key in ("covariates", "means") else 1) or len(values) != n:
            raise ValueError(f"{name}: {key} has shape {np.shape(values)}, but n = {n}")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise ValueError(f"{name}: {key} has values that are NaN or infinite")
    for key in ("groups", "extras"):
        for column, values in getattr(sample, key).items():
            if np.shape(values)[:1] != (n,):
                raise ValueError(
                    f"{name}: {key}[{column!r}] has shape {np.shape(values)}, but n = {n}"
                )
    is_mixed = sample.clusters is not None and sample.clusters.dtype == object
    if is_mixed and not all(isinstance(one, str | numbers.Integral) for one in arrays["clusters"]):
        raise ValueError(f"{name}: clusters must be text or whole numbers, with none missing")
    if sample.weights is not None and (sample.weights.min() < 0 or not sample.weights.any()):
        raise ValueError(f"{name}: weights must be 0 or above, and not all 0")
    if sample.score is not None and not 0 < sample.score.min() <= sample.score.max() < 1:
        raise ValueError(f"{name}: score must be a probability, above 0 and below 1")
    for estimand, conditional in needs:
        try:
            truth = number(sample.truth_of(estimand), "truth")
        except WrongResult:
            truth = math.nan
        if not math.isfinite(truth):
            raise ValueError(
                f"{name} must give its Sample a truth: one number, or a dict with the key "
                f"{estimand!r}. It gave {sample.truth!r:.80}"
            )
        if conditional and sample.effects is None:
            raise ValueError(f"{name} must give its Sample effects or means, for target=sample")


def as_fit(returned: Any, estimator: Estimator, sample: Sample) -> Fit:
    """Take a ``Fit``, an estimate, a pair of an estimate and its SE, or a dict with those keys."""
    name = estimator.name
    if isinstance(returned, Fit):
        fit = returned
    elif isinstance(returned, Mapping):
        fit = Fit(estimator, sample, _entry(returned, "estimate", name), se=returned.get("se"))
        fit._returned = _rest(returned, {"estimate", "se"}, name)
    elif isinstance(returned, tuple | list) or getattr(returned, "shape", ()) == (2,):
        if len(returned) != 2:
            raise WrongResult(
                f"{name} must return the estimate, or (estimate, se), not {_shown(returned)}"
            )
        estimate, se = returned
        fit = Fit(estimator, sample, estimate, se=se)
    else:
        fit = Fit(estimator, sample, returned)
    fit.estimate = number(fit.estimate, f"{name}: the estimate")
    if not math.isfinite(fit.estimate):
        raise Unworkable("not-finite", f"{name} returned {fit.estimate}.")
    _check_declared(fit, estimator)
    if type(fit) is Fit and vars(fit).get("se") is not None:  # a subclass may use the name freely
        fit.se = number(fit.se, f"{name}: the SE")
    return fit


def _check_declared(fit: Fit, estimator: Estimator) -> None:
    name, n, declared = estimator.name, fit.sample.n, estimator.__capabilities__.provides
    if getattr(fit.matched, "dtype", None) != np.bool_ or np.shape(fit.matched) != (n,):
        fit.matched = _numbers(fit.matched, n, f"{name}: matched") != 0
    if not isinstance(fit, NearestFit) and (own := sorted(_OF_NEAREST.intersection(declared))):
        raise WrongResult(
            f"{name} declares {own[0]!r}, which only the built-in nearest provides. Take it out "
            "of its Capabilities"
        )
    if "influence" in declared:
        what = f"{name} declares influence values, so its Fit's influence"
        fit.influence = _numbers(fit.influence, n, what)
        if not np.isfinite(fit.influence).all():
            raise Unworkable("not-finite", f"{name} gave influence values that are not finite.")
    if "score" in declared:
        fit.score = _numbers(fit.score, n, f"{name}: score")
    if "pairs" in declared:
        differences = _numbers(getattr(fit, "differences", None), None, f"{name}: differences")
        vars(fit)["differences"] = differences


def weights_of(fit: Fit) -> Floats | None:
    """Return a fit's weights, if it has any."""
    if (weights := fit.weights()) is None:
        return None
    return _numbers(weights, fit.sample.n, f"{fit.estimator.name}: weights()")


def as_variance(returned: Any, name: str) -> Variance:
    """Take a ``Variance``, just the variance, or a dict with ``variance`` or ``se``."""
    if isinstance(returned, Variance):
        result = returned
    elif isinstance(returned, Mapping):
        result = _variance_from_dict(returned, name)
    elif isinstance(returned, tuple | list):
        raise WrongResult(
            f"{name} must return a variance, not {_shown(returned)}. For an estimate or an "
            "interval of its own, return a dict, or Variance(variance, estimate=estimate, "
            "intervals={0.95: (lower, upper)})"
        )
    else:
        result = Variance(returned)
    return _with_plain_fields(result, name)


def _variance_from_dict(returned: Mapping[Any, Any], name: str) -> Variance:
    details, intervals = _rest(returned, {"variance", "se", "estimate"}, name)
    if "se" in returned and "variance" not in returned:
        se = number(returned["se"], f"{name}: se")
        variance = se * abs(se)  # a negative SE keeps its sign, and is refused later
    else:
        variance = _entry(returned, "variance", name)

    estimate = returned.get("estimate")
    if "estimate" in returned and estimate is None:
        estimate = math.nan  # the estimator's estimate must not fill in for a missing one
    return Variance(variance, details=details, intervals=intervals, estimate=estimate)


def _with_plain_fields(result: Variance, name: str) -> Variance:
    quantiles = result.quantiles
    if quantiles is not None:
        what = f"{name}: quantiles, at 2.5, 5, 95 and 97.5%,"
        quantiles = tuple(_numbers(quantiles, 4, what).tolist())
    draws = result.draws
    if draws is not None:
        draws = _numbers(np.ravel(draws), None, f"{name}: draws")
    return Variance(
        variance=number(result.variance, f"{name}: the variance"),
        quantiles=quantiles,
        resample_size=_count(result.resample_size, f"{name}: resample_size"),
        resamples_failed=_count(result.resamples_failed, f"{name}: resamples_failed"),
        draws=draws,
        details=None if result.details is None else _details(result.details, name),
        warning=None if result.warning is None else str(result.warning),
        intervals=None if result.intervals is None else _intervals(result.intervals, name),
        estimate=None if result.estimate is None else _estimate(result.estimate, name),
    )


def _estimate(value: Any, name: str) -> float:
    estimate = number(value, f"{name}: the estimate")
    if not math.isfinite(estimate):
        raise Unworkable("not-finite", f"{name} returned the estimate {estimate}.")
    return estimate


def _details(details: Any, name: str) -> dict[str, Any]:
    try:
        entries = dict(details)
    except (TypeError, ValueError):
        raise WrongResult(
            f"{name}: details must map names to numbers, not be {_shown(details)}"
        ) from None
    return {
        str(key): None if value is None else number(value, f"{name}: details[{key!r}]")
        for key, value in entries.items()
    }


def _intervals(intervals: Any, name: str) -> Intervals:
    def ends(given: Any, level: float) -> Ends:
        what = f"{name}: the {level:g} interval"
        lower, upper = _numbers(given, 2, f"{what}, (lower, upper),").tolist()
        if lower > upper:
            raise WrongResult(f"{what} is ({lower:g}, {upper:g}). Put its lower end first")
        if math.isnan(lower) or math.isnan(upper):
            raise Unworkable("not-finite", f"{what} came out as ({lower:g}, {upper:g}).")
        return lower, upper

    if callable(intervals):
        return lambda level: ends(intervals(level), level)
    if not isinstance(intervals, Mapping):
        raise WrongResult(
            f"{name}: intervals must be like {{0.95: (lower, upper)}}, not {_shown(intervals)}"
        )
    levels = [number(level, f"{name}: an interval's level") for level in intervals]
    if wrong := [level for level in levels if not 0 < level < 1]:
        raise WrongResult(f"{name}: {wrong[0]:g} is not a level. Give one below 1, such as 0.95")
    return {at: ends(given, at) for at, given in zip(levels, intervals.values(), strict=True)}
