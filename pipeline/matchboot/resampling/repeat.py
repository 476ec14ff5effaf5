"""Repeating an estimator on resamples: by the first fast path that applies, or by a plain loop.

The plain loop defines the result. It calls ``Fit.on_resample`` once for each resample, and works
for every estimator. A *fast path* gives the same estimates sooner, for the fits and schemes that it
knows. Tests compare every fast path with the plain loop. Both kinds are called *backends*.
"""

import inspect
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from matchboot.compiled.jit_modes import jit_mode
from matchboot.core.arrays import Floats, Ints
from matchboot.core.discovery import definitions
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.core.steps import CountedLoop, counting
from matchboot.resampling.base import Resamples, Scheme


class Repeatable(Protocol):
    """What this module needs of an estimator's ``Fit``, which it may not import."""

    estimator: Any
    sample: Sample
    estimate: float
    score: Floats | None

    @property
    def se(self) -> float | None: ...
    @property
    def order(self) -> Ints: ...
    def on_resample(
        self, resample: Sample, rows: Ints, rng: np.random.Generator
    ) -> "Repeatable": ...


class ResampleRequest(NamedTuple):
    """What to compute on which resamples."""

    scheme: Scheme
    refit: bool = True  # whether a propensity score is fitted again on each resample
    se: bool = False  # whether the estimator's own SE on each resample is wanted too
    # With ``se``, this computes the SE of a resample's fit, in place of the estimator's own SE.
    # Only the plain loop can call it.
    se_of: Callable[[Any], float] | None = None


class Repeats(NamedTuple):
    """The results on the resamples, each of shape (resamples,). NaN marks a failed resample."""

    estimates: Floats
    ses: Floats | None = None  # to be read only if the request asked for SEs


class ResampleBackend(ABC):
    """A way to answer a request. A subclass in any file of ``estimators.fast`` is a fast path."""

    rank: ClassVar[int]  # of the fast paths that apply, the one with the lowest rank runs

    @staticmethod
    @abstractmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        """Whether this backend can give what ``PlainLoop`` would, for this fit and request."""

    def __init__(self, fit: Repeatable, request: ResampleRequest, rng: np.random.Generator) -> None:
        self.fit = fit
        self.request = request
        self.rng = rng

    @abstractmethod
    def repeat_on(self, resamples: Resamples) -> Repeats:
        """Repeat the estimator on one batch of resamples."""

    def run(self, count: int) -> Repeats:
        """Draw the resamples and repeat the estimator. Override this to draw inside a kernel."""
        batches = self.request.scheme.draw(self.fit.sample, self.fit.order, count, self.rng)
        return self.on_all(batches, count)

    def on_all(self, batches: Iterable[Resamples], count: int) -> Repeats:
        """Repeat the estimator on batches that hold ``count`` resamples in all."""
        estimates = np.empty(count)
        ses = np.empty(count) if self.request.se else None
        with CountedLoop("resampling", count) as progress:
            for batch in batches:
                repeats = self.repeat_on(batch)
                places = slice(progress.done, progress.done + batch.n_resamples)
                estimates[places] = repeats.estimates
                if ses is not None:
                    ses[places] = repeats.ses
                progress.advance(batch.n_resamples)
        return Repeats(estimates, ses)


class PlainLoop(ResampleBackend):
    """Calls the estimator once for each resample."""

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        return True

    def run(self, count: int) -> Repeats:
        # Compile even for a small sample, because the loop fits many times.
        with jit_mode("compile"):
            return super().run(count)

    def repeat_on(self, resamples: Resamples) -> Repeats:
        fit = self.fit
        request = self.request
        order = fit.order
        n_kept = fit.sample.n_control if request.scheme.keeps_controls else 0
        kept_rows = order[:n_kept]
        keeps_score = not request.refit and "score" in fit.estimator.__capabilities__.provides
        se_of = request.se_of or own_se

        estimates = np.full(resamples.n_resamples, np.nan)
        ses = np.full(resamples.n_resamples, np.nan)
        spans = list(pairwise(resamples.starts.tolist()))
        for number, (start, stop) in enumerate(counting(spans, "resampling")):
            rows = np.concatenate([kept_rows, order[resamples.units[start:stop]]])
            resample = fit.sample.take(rows)
            if keeps_score and fit.score is not None:
                resample.score = fit.score[rows]
            try:
                fit.estimator.check_arms(resample.n_control, resample.n_treated)
                resample_fit = fit.on_resample(resample, rows, self.rng)
                estimates[number] = resample_fit.estimate
                if request.se:
                    ses[number] = se_of(resample_fit)
            except Unworkable:
                continue  # what could not be computed stays NaN
        return Repeats(estimates, ses)


@cache
def fast_paths() -> list[type[ResampleBackend]]:
    """Return the fast paths, in the order in which they are tried."""
    paths = set()
    for definition in definitions("matchboot.estimators.fast"):
        is_backend = isinstance(definition, type) and issubclass(definition, ResampleBackend)
        if is_backend and not inspect.isabstract(definition) and definition is not PlainLoop:
            paths.add(definition)
    return sorted(paths, key=lambda path: (path.rank, path.__name__))


def path_for(
    fit: Repeatable, request: ResampleRequest, rng: np.random.Generator
) -> ResampleBackend:
    """Return the first fast path that applies to a request, or else the plain loop."""
    if request.se:
        own_se(fit)  # refuses an estimator that has no SE, before anything is drawn
    if request.se_of is None:
        for path in fast_paths():
            if path.applies(fit, request):
                return path(fit, request, rng)
    return PlainLoop(fit, request, rng)


def repeat(
    fit: Repeatable, request: ResampleRequest, count: int, rng: np.random.Generator
) -> Repeats:
    """Repeat a fit's estimator on ``count`` resamples."""
    return path_for(fit, request, rng).run(count)


def own_se(fit: Repeatable) -> float:
    """Return the estimator's own standard error. Raise ``Unworkable`` if it has no valid one."""
    if fit.se is None:
        raise Unworkable(
            "not-applicable",
            f"{fit.estimator.name} gives no standard error of its own. Let it return "
            "(estimate, se), or use a bootstrap that does not studentise.",
        )
    if not isinstance(fit.se, numbers.Real) or not 0 <= fit.se < np.inf:
        raise Unworkable("not-finite", f"{fit.estimator.name} gave the standard error {fit.se}.")
    return float(fit.se)
