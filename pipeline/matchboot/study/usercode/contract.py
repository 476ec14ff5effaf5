"""What a user's DGP, estimator or method must return. This is the one place that checks it.

Anything with a clear meaning is converted to the plain type, so no other code has to allow for a
dict, a NumPy scalar or a list. The rest is refused with a message that names the user's file. The
built-in components are held to the same rules by the tests.

Throughout, ``name`` is the component's name, such as ``mine.py:ipw``, and ``what`` names one value
for an error message, as in "mine.py:ipw: the SE".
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

_ONLY_BUILT_INS_PROVIDE = {"neighbors", "one-neighbor", "learned"}
_NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats
_LEVEL_OF_A_DICT = 0.95  # of the interval that a dict gives as "lower" and "upper"
_COUNT_LIMIT = 2**63  # counts are stored as signed 64-bit integers
_LONGEST_QUOTE = 60  # characters of a wrong value that a message shows


class WrongResult(TypeError):
    """A user's code returned something that cannot be used."""


# Single values


def as_number(value: Any, what: str) -> float:
    """Convert a Python or NumPy number or boolean, or an array that holds just one."""
    if isinstance(value, float | int | numbers.Real):  # Real comes last, as it is slow to check
        return float(value)
    if np.ma.is_masked(value):
        return math.nan
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size == 1 and array.dtype.kind in _NUMERIC_KINDS:
            return float(array.item())
    raise WrongResult(f"{what} must be a number, not {_in_words(value)}")


def _vector(values: Any, what: str, *, length: int | None = None) -> Floats:
    """Convert a sequence of numbers, which must have the ``length`` if one is given."""
    try:
        array = np.asarray(values)
    except ValueError:  # a ragged list
        array = np.empty(())
    is_vector = array.ndim == 1 and array.dtype.kind in _NUMERIC_KINDS
    if not is_vector or (length is not None and len(array) != length):
        how_many = length or "a list of"
        raise WrongResult(f"{what} must be {how_many} numbers, not {_in_words(values)}")
    return array.astype(np.float64)


def _count(value: Any, what: str) -> int | None:
    if value is None:
        return None
    count = as_number(value, what)
    if not count.is_integer() or abs(count) >= _COUNT_LIMIT:
        raise WrongResult(f"{what} must be a whole number, not {count}")
    return int(count)


def _in_words(value: object) -> str:
    """Describe a wrong value briefly, as in "the str 'a'" or "ndarray of shape (3, 2)"."""
    if value is None:
        return "None"
    shape = getattr(value, "shape", ())
    if shape:
        return f"{type(value).__name__} of shape {shape}"
    text = repr(value)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len("...")] + "..."
    return f"the {type(value).__name__} {text}"


def _required(returned: Mapping[Any, Any], key: str, name: str) -> Any:
    if key not in returned:
        raise WrongResult(f"{name} returned no {key!r}, but only: {listing(returned) or 'nothing'}")
    return returned[key]


def _details_and_interval(
    returned: Mapping[Any, Any], main_keys: Set[str], name: str
) -> tuple[dict[str, Any] | None, Intervals | None]:
    """Read a returned dict's entries other than ``main_keys``.

    ``lower`` and ``upper`` are a 95% interval, and all the rest are details to store with the row.
    """
    details: dict[str, Any] = {}
    for key, value in returned.items():
        if key not in main_keys and key not in ("lower", "upper"):
            what = f"{name}: its result's entry {key!r}"
            details[str(key)] = None if value is None else as_number(value, what)

    intervals = None
    if "lower" in returned or "upper" in returned:
        lower = as_number(_required(returned, "lower", name), f"{name}: lower")
        upper = as_number(_required(returned, "upper", name), f"{name}: upper")
        intervals = _intervals({_LEVEL_OF_A_DICT: [lower, upper]}, name)
    return details or None, intervals


# What a DGP returns


def as_sample(returned: Any, name: str) -> Any:
    """Convert a dict with the fields of a ``Sample``. Its other entries become the ``extras``.

    Anything but a dict is returned as it is, for ``check_sample`` to judge.
    """
    if not isinstance(returned, Mapping):
        return returned
    for key in ("outcome", "treatment", "covariates"):
        values = _required(returned, key, name)
        if np.asarray(values).dtype.kind not in _NUMERIC_KINDS:
            raise WrongResult(f"{name}: {key} must hold numbers, not {_in_words(values)}")
    field_names = {field.name for field in fields(Sample)}
    arguments = {key: value for key, value in returned.items() if key in field_names}
    other_entries = {key: returned[key] for key in returned.keys() - field_names}
    arguments["extras"] = {**arguments.get("extras", {}), **other_entries}
    arguments["names"] = tuple(arguments.get("names", ()))
    return Sample(**arguments)


def check_sample(name: str, sample: object, n: int, needs: Iterable[tuple[str, bool]]) -> None:
    """Raise unless a DGP's sample has ``n`` valid units, and the truths that its cells need.

    Each pair in ``needs`` is some cell's estimand, and whether that cell is scored against the
    effect in the sample.
    """
    if not isinstance(sample, Sample):
        raise TypeError(f"{name} must return a matchboot.Sample, not {type(sample).__name__}")
    _check_arrays(name, sample, n)
    _check_ranges(name, sample)
    for estimand, is_conditional in needs:
        try:
            truth = as_number(sample.truth_of(estimand), "truth")
        except WrongResult:
            truth = math.nan
        if not math.isfinite(truth):
            raise ValueError(
                f"{name} must give its Sample a truth: one number, or a dict with the key "
                f"{estimand!r}. It gave {sample.truth!r:.80}"
            )
        if is_conditional and sample.effects is None:
            raise ValueError(f"{name} must give its Sample effects or means, for target=sample")


def _check_arrays(name: str, sample: Sample, n: int) -> None:
    """Raise unless every array has one row for each unit, and those in ``PER_UNIT`` are finite."""
    for key in PER_UNIT:
        values = getattr(sample, key)
        if values is None:
            continue
        ndim = 2 if key in ("covariates", "means") else 1
        if np.ndim(values) != ndim or len(values) != n:
            raise ValueError(f"{name}: {key} has shape {np.shape(values)}, but n = {n}")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise ValueError(f"{name}: {key} has values that are NaN or infinite")
    for key in ("groups", "extras"):
        for column, values in getattr(sample, key).items():
            shape = np.shape(values)
            if not shape or shape[0] != n:
                raise ValueError(f"{name}: {key}[{column!r}] has shape {shape}, but n = {n}")


def _check_ranges(name: str, sample: Sample) -> None:
    """Raise unless any clusters, weights and scores have values that make sense."""
    clusters = sample.clusters
    if clusters is not None and clusters.dtype == object:
        for cluster in clusters:
            if not isinstance(cluster, str | numbers.Integral):
                raise ValueError(
                    f"{name}: clusters must be text or whole numbers, with none missing"
                )
    if sample.weights is not None and (sample.weights.min() < 0 or not sample.weights.any()):
        raise ValueError(f"{name}: weights must be 0 or above, and not all 0")
    if sample.score is not None and not 0 < sample.score.min() <= sample.score.max() < 1:
        raise ValueError(f"{name}: score must be a probability, above 0 and below 1")


# What an estimator returns


def as_fit(returned: Any, estimator: Estimator, sample: Sample) -> Fit:
    """Convert a ``Fit``, an estimate, a pair ``(estimate, se)``, or a dict with those keys."""
    name = estimator.name
    if isinstance(returned, Fit):
        fit = returned
    elif isinstance(returned, Mapping):
        fit = Fit(estimator, sample, _required(returned, "estimate", name), se=returned.get("se"))
        fit._returned = _details_and_interval(returned, {"estimate", "se"}, name)
    elif isinstance(returned, tuple | list) or getattr(returned, "shape", ()) == (2,):
        if len(returned) != 2:
            raise WrongResult(
                f"{name} must return the estimate, or (estimate, se), not {_in_words(returned)}"
            )
        estimate, se = returned
        fit = Fit(estimator, sample, estimate, se=se)
    else:
        fit = Fit(estimator, sample, returned)

    fit.estimate = as_number(fit.estimate, f"{name}: the estimate")
    if not math.isfinite(fit.estimate):
        raise Unworkable("not-finite", f"{name} returned {fit.estimate}.")
    _convert_declared_arrays(fit, estimator)
    # A subclass of Fit may compute its SE on demand, or use the name for something else.
    if type(fit) is Fit and vars(fit).get("se") is not None:
        fit.se = as_number(fit.se, f"{name}: the SE")
    return fit


def _convert_declared_arrays(fit: Fit, estimator: Estimator) -> None:
    """Check that a fit has what its estimator's capabilities promise, and convert it in place."""
    name = estimator.name
    n = fit.sample.n
    declared = estimator.__capabilities__.provides
    if getattr(fit.matched, "dtype", None) != np.bool_ or np.shape(fit.matched) != (n,):
        fit.matched = _vector(fit.matched, f"{name}: matched", length=n) != 0
    reserved = _ONLY_BUILT_INS_PROVIDE.intersection(declared)
    if reserved and not isinstance(fit, NearestFit) and fit.weighted_estimate is None:
        raise WrongResult(
            f"{name} declares {min(reserved)!r}, which only built-in estimators provide. Take it "
            "out of its Capabilities"
        )
    if "influence" in declared:
        what = f"{name} declares influence values, so its Fit's influence"
        fit.influence = _vector(fit.influence, what, length=n)
        if not np.isfinite(fit.influence).all():
            raise Unworkable("not-finite", f"{name} gave influence values that are not finite.")
    if "score" in declared:
        fit.score = _vector(fit.score, f"{name}: score", length=n)
    if "pairs" in declared:
        differences = getattr(fit, "differences", None)
        vars(fit)["differences"] = _vector(differences, f"{name}: differences")


def weights_of(fit: Fit) -> Floats | None:
    """Return a fit's weight for each unit as checked floats, or None if it has no weights."""
    weights = fit.weights()
    if weights is None:
        return None
    return _vector(weights, f"{fit.estimator.name}: weights()", length=fit.sample.n)


# What a method returns


def as_variance(returned: Any, name: str) -> Variance:
    """Convert a ``Variance``, a bare variance, or a dict with ``variance`` or ``se``."""
    if isinstance(returned, Variance):
        result = returned
    elif isinstance(returned, Mapping):
        result = _variance_from_dict(returned, name)
    elif isinstance(returned, tuple | list):
        raise WrongResult(
            f"{name} must return a variance, not {_in_words(returned)}. For an estimate or an "
            "interval of its own, return a dict, or Variance(variance, estimate=estimate, "
            "intervals={0.95: (lower, upper)})"
        )
    else:
        result = Variance(returned)
    return _with_plain_fields(result, name)


def _variance_from_dict(returned: Mapping[Any, Any], name: str) -> Variance:
    details, intervals = _details_and_interval(returned, {"variance", "se", "estimate"}, name)
    if "se" in returned and "variance" not in returned:
        se = as_number(returned["se"], f"{name}: se")
        variance = se * abs(se)  # a negative SE keeps its sign, and is refused later
    else:
        variance = _required(returned, "variance", name)

    estimate = returned.get("estimate")
    if "estimate" in returned and estimate is None:
        estimate = math.nan  # the estimator's estimate must not fill in for a missing one
    return Variance(variance, details=details, intervals=intervals, estimate=estimate)


def _with_plain_fields(result: Variance, name: str) -> Variance:
    quantiles = result.quantiles
    if quantiles is not None:
        what = f"{name}: quantiles, at 2.5, 5, 95 and 97.5%,"
        quantiles = tuple(_vector(quantiles, what, length=4).tolist())
    draws = result.draws
    if draws is not None:
        draws = _vector(np.ravel(draws), f"{name}: draws")
    return Variance(
        variance=as_number(result.variance, f"{name}: the variance"),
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
    estimate = as_number(value, f"{name}: the estimate")
    if not math.isfinite(estimate):
        raise Unworkable("not-finite", f"{name} returned the estimate {estimate}.")
    return estimate


def _details(details: Any, name: str) -> dict[str, Any]:
    try:
        entries = dict(details)
    except (TypeError, ValueError):
        raise WrongResult(
            f"{name}: details must map names to numbers, not be {_in_words(details)}"
        ) from None
    return {
        str(key): None if value is None else as_number(value, f"{name}: details[{key!r}]")
        for key, value in entries.items()
    }


def _intervals(intervals: Any, name: str) -> Intervals:
    """Convert a map from confidence levels to intervals, or a function of the level.

    A function is wrapped, so that each interval that it returns is checked.
    """
    if callable(intervals):
        return lambda level: _interval_ends(intervals(level), level, name)
    if not isinstance(intervals, Mapping):
        raise WrongResult(
            f"{name}: intervals must be like {{0.95: (lower, upper)}}, not {_in_words(intervals)}"
        )
    levels = [as_number(level, f"{name}: an interval's level") for level in intervals]
    for level in levels:
        if not 0 < level < 1:
            raise WrongResult(f"{name}: {level:g} is not a level. Give one below 1, such as 0.95")
    return {
        level: _interval_ends(ends, level, name)
        for level, ends in zip(levels, intervals.values(), strict=True)
    }


def _interval_ends(ends: Any, level: float, name: str) -> Ends:
    what = f"{name}: the {level:g} interval"
    lower, upper = _vector(ends, f"{what}, (lower, upper),", length=2).tolist()
    if lower > upper:
        raise WrongResult(f"{what} is ({lower:g}, {upper:g}). Put its lower end first")
    if math.isnan(lower) or math.isnan(upper):
        raise Unworkable("not-finite", f"{what} came out as ({lower:g}, {upper:g}).")
    return lower, upper
