"""Repeating an estimator on resamples: by the first fast path that applies, or by a plain loop."""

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
    """What is needed here of an estimator's ``Fit``."""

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
    refit: bool = True  # whether a propensity score is fitted again
    se: bool = False  # whether the estimator's own SE on each resample is wanted too
    se_of: Callable[[Any], float] | None = None  # another SE in its place, which no fast path has


class Repeats(NamedTuple):
    """A value for each resample; NaN where it gives none."""

    estimates: Floats
    ses: Floats | None = None


class ResampleBackend(ABC):
    """A way to answer a request. A subclass in any file of ``estimators.fast`` is a fast path."""

    rank: ClassVar[int]  # of the fast paths that apply, the lowest runs

    @staticmethod
    @abstractmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        """Whether it can give what ``PlainLoop`` would."""

    def __init__(self, fit: Repeatable, request: ResampleRequest, rng: np.random.Generator) -> None:
        self.fit, self.request, self.rng = fit, request, rng

    @abstractmethod
    def on(self, resamples: Resamples) -> Repeats:
        """Repeat the estimator on one batch."""

    def run(self, count: int) -> Repeats:
        """Draw the resamples and repeat the estimator. Override this to draw inside a kernel."""
        scheme, fit = self.request.scheme, self.fit
        return self.on_all(scheme.draw(fit.sample, fit.order, count, self.rng), count)

    def on_all(self, batches: Iterable[Resamples], count: int) -> Repeats:
        """Repeat the estimator on batches that hold ``count`` resamples in all."""
        estimates, ses = np.empty(count), np.empty(count) if self.request.se else None
        with CountedLoop("resampling", count) as step:
            for batch in batches:
                found, places = self.on(batch), slice(step.done, step.done + len(batch.starts) - 1)
                estimates[places] = found.estimates
                if ses is not None:
                    ses[places] = found.ses
                step.advance(len(batch.starts) - 1)
        return Repeats(estimates, ses)


class PlainLoop(ResampleBackend):
    """Calls the estimator once for each resample."""

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        return True

    def run(self, count: int) -> Repeats:
        with jit_mode("compile"):  # which so many fits repay
            return super().run(count)

    def on(self, resamples: Resamples) -> Repeats:
        fit, (scheme, refit, wants_se, se_of) = self.fit, self.request
        order, values = fit.order, np.full((2, len(resamples.starts) - 1), np.nan)
        kept = order[: fit.sample.n_control if scheme.keeps_controls else 0]
        keeps_score = not refit and "score" in fit.estimator.__capabilities__.provides
        spans = list(pairwise(resamples.starts.tolist()))
        for at, (start, stop) in enumerate(counting(spans, "resampling")):
            rows = np.concatenate([kept, order[resamples.units[start:stop]]])
            resample = fit.sample.take(rows)
            if keeps_score and fit.score is not None:
                resample.score = fit.score[rows]
            try:
                fit.estimator.check_arms(resample.n_control, resample.n_treated)
                again = fit.on_resample(resample, rows, self.rng)
                values[0, at] = again.estimate
                if wants_se:
                    values[1, at] = (se_of or own_se)(again)
            except Unworkable:
                continue
        return Repeats(values[0], values[1])


@cache
def fast_paths() -> list[type[ResampleBackend]]:
    """Return the fast paths, in the order in which they are tried."""
    classes = (one for one in definitions("matchboot.estimators.fast") if isinstance(one, type))
    found = {
        one for one in classes if issubclass(one, ResampleBackend) and not inspect.isabstract(one)
    }
    return sorted(found - {PlainLoop}, key=lambda path: (path.rank, path.__name__))


def path_for(
    fit: Repeatable, request: ResampleRequest, rng: np.random.Generator
) -> ResampleBackend:
    """Return the quickest way to answer a request."""
    if request.se:
        own_se(fit)
    for path in () if request.se_of else fast_paths():
        if path.applies(fit, request):
            return path(fit, request, rng)
    return PlainLoop(fit, request, rng)


def repeat(
    fit: Repeatable, request: ResampleRequest, count: int, rng: np.random.Generator
) -> Repeats:
    """Repeat a fit's estimator on ``count`` resamples."""
    return path_for(fit, request, rng).run(count)


def own_se(fit: Repeatable) -> float:
    """Return the estimator's own standard error, or say how to give it one."""
    if fit.se is None:
        raise Unworkable(
            "not-applicable",
            f"{fit.estimator.name} gives no standard error of its own. Let it return "
            "(estimate, se), or use a bootstrap that does not studentise.",
        )
    if not isinstance(fit.se, numbers.Real) or not 0 <= fit.se < np.inf:
        raise Unworkable("not-finite", f"{fit.estimator.name} gave the standard error {fit.se}.")
    return float(fit.se)
