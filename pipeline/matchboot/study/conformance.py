"""The checks that every estimator, method and fast path must pass, a user's too.

They ask only what a component declares, so a new one is tested by existing.
"""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product, starmap
from typing import Any

import numpy as np

from matchboot.compiled.jit_modes import jit_mode
from matchboot.core.arms import masses
from matchboot.core.errors import MatchbootWarning, Unworkable
from matchboot.core.intervals import LEVELS, interval, own_interval
from matchboot.core.sample import PER_UNIT, Sample, Setting, Theory
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method, Variance, check_cell, check_design
from matchboot.resampling.base import Scheme
from matchboot.resampling.clusters import ByCluster
from matchboot.resampling.given import Given
from matchboot.resampling.repeat import PlainLoop, ResampleBackend, ResampleRequest, fast_paths
from matchboot.resampling.strata import ByArm, Pooled, TreatedOnly
from matchboot.study.catalog import built_ins, from_label
from matchboot.study.usercode.adapters import adapt
from matchboot.study.usercode.contract import WrongResult, as_variance

_N = 160
_DRAWS = 40  # to find an estimator's SD, and whether it draws random numbers
_RESAMPLES, _RANDOM_RESAMPLES = 6, 80  # to compare a fast path on
_GROUPS = 90
_WIDER = (
    1.3  # an SE that allows for a design with a sixth of the information is over twice as large
)
_SE_FACTOR = 4  # wide enough for an SE that is only rough, and not for one on the wrong scale


@contextlib.contextmanager
def _as_assertions() -> Iterator[None]:
    try:
        yield
    except WrongResult as error:
        raise AssertionError(f"{error}.") from None


@_as_assertions()
def check_estimator(estimator: Any, samples: Iterable[Sample] | None = None) -> set[str]:
    """Raise ``AssertionError`` unless an estimator keeps the rules that methods rely on.

    Parameters
    ----------
    estimator : str, function or class
        As text, a label such as ``"mine.py:ipw(trim=0.1)"``.
    samples : list of Sample, optional
        By default with one covariate, three, two with many ties, and a weighted 0/1 outcome.

    Returns
    -------
    set of str
        The fast paths that were compared with a plain loop over resamples.

    Examples
    --------
    >>> matchboot.extend.check_estimator("ipw")
    set()
    """
    estimator, compared, fitted = _component("estimator", estimator), set(), False
    for sample in _samples() if samples is None else samples:
        before = copy.deepcopy(sample)
        if (fit := _fit(estimator, sample)) is None:
            continue
        fitted, again = True, estimator.fit(sample, _rng())
        _require(estimator, _is_same(sample, before), "must not change the sample")
        _require(estimator, again.estimate == fit.estimate, "must draw from rng alone")
        rows = _rng().integers(0, fit.sample.n, (_DRAWS, fit.sample.n))
        one, other = (fit.reestimate(rows, rng=_rng(seed)) for seed in (1, 2))
        _require(estimator, np.isfinite(one).any(), "must give estimates on resamples")
        is_random = not np.allclose(one, other, equal_nan=True)
        _check_declared(fit, float(np.nanstd(one)))
        _check_reestimate(fit, is_random)
        compared |= set(_compare_paths(fit, is_random))
    _require(estimator, fitted, "gave no estimate on any sample")
    if _has_promised(estimator) and "weights" in estimator.__capabilities__.accepts:
        _check_weighted(estimator)
    return compared


@_as_assertions()
def check_method(
    method: Any, estimators: Iterable[Any] | None = None, samples: Iterable[Sample] | None = None
) -> set[str]:
    """Raise ``AssertionError`` unless a method keeps the rules that studies rely on.

    It must allow for the clusters and weights that it declares it ``accepts``, or that the
    ``samples`` have. If it ignores any others, that gets a warning.

    Parameters
    ----------
    method, samples
        As in ``check_estimator``.
    estimators : list, optional
        By default every built-in one that provides what it needs.

    Returns
    -------
    set of str
        The labels of the estimators on which it gave a value.

    Examples
    --------
    >>> matchboot.extend.check_method("plug-in", ["ipw"])
    {'ipw'}
    """
    method, served = _component("method", method), set()
    given = [*(samples or ())]
    chosen = [_component("estimator", one) for one in estimators or built_ins("estimator")]
    for estimator, sample in product(chosen, given or _samples()):
        case, before = Case(_setting(sample), estimator, Theory(1.0)), copy.deepcopy(sample)
        if (fit := _fit(estimator, sample)) is None:
            continue
        estimate = fit.estimate
        try:
            check_cell(method, case)
            first, second = (_numbers(method, method.apply(fit, case, _rng())) for _ in range(2))
        except Unworkable:
            continue
        served.add(estimator.label)
        unchanged = _is_same(sample, before) and fit.estimate == estimate
        _require(method, unchanged, "must not change the sample or the fit")
        repeats = np.array_equal(first, second, equal_nan=True)
        _require(method, repeats, "must draw from rng alone, and keep nothing between calls")
    _require(method, served, "gave no value with any estimator")
    for key in ("clusters", "weights") if method.needs_spread else ():
        if ignoring := next((one for one in chosen if _ignores(key, method, one)), None):
            rule = f"ignores {key} with {ignoring.label}. Let both use sample.{key}, or refuse them"
            is_promised = _has_promised(method) and _has_promised(ignoring)
            _require(method, not is_promised and not any(key in one.design for one in given), rule)
            warnings.warn(f"{method.label} {rule}.", MatchbootWarning, stacklevel=3)
    return served


def _has_promised(one: Method | Estimator) -> bool:
    """Whether it is built in, or says itself which of clusters and weights it accepts."""
    declared = one.__requirements__ if isinstance(one, Method) else one.__capabilities__
    is_built_in = type(one).__module__.startswith(("matchboot.inference.", "matchboot.estimators."))
    return is_built_in or declared.accepts is not type(declared).accepts


def _ignores(key: str, method: Method, estimator: Estimator) -> bool:
    """Try a method on a sample whose clusters, or weights, leave a sixth of its information."""
    sample = _sixfold(key)
    case, widths = Case(_setting(sample), estimator), []
    for one in (sample, replace(sample, clusters=None, weights=None)):
        try:
            check_design(method, estimator, one)
            check_cell(method, case)
            if (fit := _fit(estimator, one)) is None:
                return False
            result = method.apply(fit, case, _rng())
        except Exception:  # a failure is not silent, and code that needs them plainly uses them
            return False
        widths.append(_widths(fit, result))
    return not all(wide > _WIDER * narrow for wide, narrow in zip(*widths, strict=False))


def _widths(fit: Fit, result: Variance) -> list[float]:
    """Return the SE, and the length of the 95% interval if the method has a finite one."""
    widths = [result.variance**0.5]
    ends = interval(fit.estimate, result.variance, 0.95, result.intervals)
    if ends is not None and np.isfinite(ends).all():
        widths.append(ends[1] - ends[0])
    return widths


def _check_weighted(estimator: Estimator) -> None:
    """Try it where the effect is 6 for the units that have nearly all the weight, and else 0."""
    sample = _sixfold("weights")
    outcome = 6.0 * (sample.treatment & (sample.weights == 1)) + sample.outcome / 100
    fit = _fit(estimator, replace(sample, outcome=outcome))
    rule = "must use sample.weights, or leave 'weights' out of what it accepts"
    _require(estimator, fit is None or fit.estimate > 3, rule)


def _sixfold(key: str) -> Sample:
    rng = _rng(2)
    x, noise = rng.normal(size=(2, 6 * _GROUPS))
    treatment, group = np.arange(6 * _GROUPS) < 2 * _GROUPS, np.arange(6 * _GROUPS) // 6
    if key == "clusters":  # a cluster's units share their noise
        return Sample(treatment + noise[group], treatment, x, clusters=group)
    weights = np.where(np.arange(len(x)) % 6, 1e-3, 1)
    return Sample(treatment + noise, treatment, x, weights=weights)


def _component(kind: str, given: Any) -> Any:
    if isinstance(given, str):
        return from_label(kind, given)
    if not callable(given):
        return given
    name = f"{given.__module__}:{given.__name__}"
    return adapt(kind, name, given).parse({}, where=name)


def _rng(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed)


def _samples() -> Iterator[Sample]:
    rng = _rng(1)
    for x in (rng.normal(size=(_N, 1)), rng.normal(size=(_N, 3)), rng.integers(0, 5, (_N, 2)) / 2):
        treatment = rng.logistic(size=_N) < 0.5 * (x[:, 0] - x[:, 0].mean()) - 0.5
        means = np.column_stack([np.sin(x).sum(axis=1), 1 + x.sum(axis=1)])
        outcome = np.where(treatment, means[:, 1], means[:, 0]) + rng.normal(size=_N)
        yield Sample(outcome, treatment, x, means=means, groups={"g": rng.integers(0, 2, _N)})
    x, weights = rng.normal(size=(_N, 2)), rng.uniform(0.5, 2, _N)
    treatment, events = rng.logistic(size=(2, _N)) < 0.5 * x[:, 0] - 0.5
    groups = {"g": rng.integers(0, 2, _N)}
    yield Sample(events * 1.0, treatment, x, groups=groups, weights=weights)


def _setting(sample: Sample) -> Setting:
    return Setting(sample.n, sample.n_treated / sample.n_control, dimension=len(sample.names))


def _fit(estimator: Estimator, sample: Sample) -> Fit | None:
    try:
        estimator.check(_setting(sample))
        return estimator.fit(sample, _rng())
    except Unworkable:
        return None


def _require(component: Estimator | Method, holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(f"{component.label} {rule}.")


def _is_same(one: Sample, other: Sample) -> bool:
    return all(np.array_equal(getattr(one, key), getattr(other, key)) for key in PER_UNIT)


def _check_declared(fit: Fit, sd: float) -> None:
    estimator, sample = fit.estimator, fit.sample
    provides = estimator.__capabilities__.provides
    if "influence" in provides:
        terms = np.asarray(fit.influence, dtype=np.float64)
        is_centered = abs(terms.sum()) <= 1e-6 * np.abs(terms).sum()
        _require(estimator, is_centered, "must give influence values that sum to 0")
        _check_scale(estimator, "influence values whose norm is", float(np.linalg.norm(terms)), sd)
    if "pairs" in provides:
        mass = masses(sample, fit.matched)[fit.matched]
        is_mean = np.isclose((mass * vars(fit)["differences"]).mean(), fit.estimate)
        _require(estimator, is_mean, "must give differences whose mean is the estimate")
    if "matches" in provides:
        links, arm = fit.matches(), sample.treatment
        is_across = links is not None and (arm[links[0]] != arm[links[1]]).all()
        _require(estimator, is_across, "must give matches that lie in the other arm")
    if "score" in provides:
        is_score = fit.score is not None and 0 <= fit.score.min() <= fit.score.max() <= 1
        _require(estimator, is_score, "declares a score, so must set fit.score to probabilities")
    if fit.se is not None:
        _check_scale(estimator, "the SE", fit.se, sd)


def _check_scale(estimator: Estimator, what: str, value: float, sd: float) -> None:
    rule = f"gives {what} {value:.3g}, but its SD over resamples is {sd:.3g}"
    _require(estimator, sd / _SE_FACTOR <= value <= sd * _SE_FACTOR, rule)


def _check_reestimate(fit: Fit, is_random: bool) -> None:
    treatment = fit.sample.treatment
    whole, *one_arm = fit.reestimate(
        [np.flatnonzero(a) for a in (treatment | True, treatment, ~treatment)]
    )
    _require(fit.estimator, np.isnan(one_arm).all(), "must give no estimate from one arm")
    is_same = np.isfinite(whole) if is_random else np.isclose(whole, fit.estimate)
    _require(fit.estimator, is_same, "must give the same estimate on a copy of the sample")


def _schemes(sample: Sample, count: int) -> list[Scheme]:
    controls, treated, clustered = sample.n_control, sample.n_treated, copy.copy(sample)
    clustered.clusters = _rng().integers(0, sample.n // 4, sample.n)
    rng, sizes = _rng(), _rng().integers(sample.n // 2, 2 * sample.n, count)
    return [
        ByArm(controls, treated),
        ByArm(controls // 4, treated // 4),
        ByArm(controls // 2, treated // 2, with_replacement=False),
        Pooled(sample.n),
        TreatedOnly(treated),
        ByCluster(clustered),
        Given([rng.integers(0, sample.n, size) for size in sizes]),
    ]


def _compare_paths(fit: Fit, is_random: bool) -> Iterator[str]:
    """Hold every fast path that applies to the plain loop, on the same resamples."""
    estimator, count = fit.estimator, _RANDOM_RESAMPLES if is_random else _RESAMPLES
    refits = (True, False) if "score" in estimator.__capabilities__.provides else (True,)
    ses = (False,) if fit.se is None else (False, True)
    for request in starmap(ResampleRequest, product(_schemes(fit.sample, count), refits, ses)):
        batch = next(request.scheme.draw(fit.sample, fit.order, count, _rng()))
        with jit_mode("small"):  # in which most paths apply
            paths = [path for path in fast_paths() if path.applies(fit, request)]
        for path in paths:
            fast, plain = (
                np.array(way(fit, request, _rng()).on(batch)[: 1 + request.se], dtype=np.float64)
                for way in (path, PlainLoop)
            )
            agree = np.allclose(fast, plain, rtol=1e-5, atol=1e-8, equal_nan=True)
            if is_random:  # each breaks ties in its own way, so only the means can agree
                gap = (fast - plain)[:, np.isfinite(fast + plain).all(axis=0)]
                agree = bool(
                    (abs(gap.mean(1)) <= 5 * gap.std(1) / gap.shape[1] ** 0.5 + 1e-8).all()
                )
            elif path.run is not ResampleBackend.run:  # it draws the resamples itself
                drawn = path(fit, request, _rng()).run(count).estimates
                agree &= np.allclose(drawn, plain[0], rtol=1e-5, atol=1e-8, equal_nan=True)
            where = f"{path.__name__} on {type(request.scheme).__name__} resamples"
            _require(estimator, agree, f"must agree with the plain loop, and {where} does not")
            if np.isfinite(plain).mean() > 0.5:  # agreeing that there is no value shows little
                yield path.__name__


def _numbers(method: Method, result: Variance) -> list[float]:
    """Check a result, and return what a row would store of it."""
    result = as_variance(result, method.name)
    ends_90, ends_95 = (own_interval(result.intervals, level / 100) for level in sorted(LEVELS))
    if ends_90 and ends_95:
        is_nested = ends_95[0] <= ends_90[0] and ends_90[1] <= ends_95[1]
        _require(method, is_nested, "must give a 95% interval that holds its 90% interval")
    quantiles = result.quantiles or ()
    _require(method, (np.diff(quantiles) >= 0).all(), "must give its quantiles in rising order")

    numbers = [result.variance, *quantiles, *(ends_90 or ()), *(ends_95 or ())]
    if result.estimate is not None:
        numbers.append(result.estimate)
    return numbers
