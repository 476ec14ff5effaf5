"""Kernel matching on the propensity score (Heckman, Ichimura and Todd 1998).

Both shapes are polynomials, so every kernel sum follows from running sums over the sorted scores.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from matchboot.core.arms import POOLS, averaged_over, masses
from matchboot.core.arrays import Bools, Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Estimand, Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities
from matchboot.estimators.modelled import Modelled
from matchboot.models.logit import Logit, probabilities, propensity

Shape = Literal["epanechnikov", "uniform"]
BANDWIDTHS = 2.0 ** (np.arange(-18, 1) / 2)  # from which ``auto`` chooses
# In bandwidths. A score on the edge is inside a uniform kernel, and has no weight in the other.
_REACH = {"uniform": 1 + 1e-9, "epanechnikov": 1 - 1e-6}


class Kernel(Modelled):
    """Matches a unit with the other arm's mean, weighted by a kernel in the propensity score."""

    name: ClassVar[str] = "kernel"

    estimand: Estimand = "att"
    bandwidth: Annotated[float, Field(ge=1e-6, le=1e3)] | Literal["auto"] = 0.06
    shape: Shape = "epanechnikov"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(
            provides={"se", "influence", "smooth", "score"},
            assumes=f"{LOGIT_HOLDS}, and the bandwidth is so narrow that it leaves no bias",
        )

    @property
    def __is_random__(self) -> bool:
        return False

    def __without_outcome__(self) -> Estimator | None:
        """Cross-validation chooses a bandwidth by the outcome."""
        return None if self.bandwidth == "auto" else self

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        return KernelFit(self, sample, self.bandwidth)


class _Window:
    """Kernel-weighted sums of the values at some scores, around other scores."""

    def __init__(self, scores: Floats, around: Floats, bandwidth: float, shape: Shape) -> None:
        self._order, self._is_flat = scores.argsort(), shape == "uniform"
        line, centers = scores[self._order] / bandwidth, around / bandwidth
        low = line.searchsorted(centers - _REACH[shape])
        high = line.searchsorted(centers + _REACH[shape], "right")
        self.counts = high - low
        # A score counts from the start of its own bandwidth-wide bin. Else squares would cancel.
        self._within, bins = line % 1, np.floor(centers)
        inner = (line.searchsorted(bins + step).clip(low, high) for step in (0, 1))
        self._cuts = np.array([low, *inner, high])
        self._offsets = bins + np.array([[-1], [0], [1]]) - centers

    def sums(self, values: Floats) -> Floats:
        """Return one for each score ``around``."""

        def by_bin(power: int) -> Floats:
            running = np.append(0, (values[self._order] * self._within**power).cumsum())
            return np.asarray(np.diff(running[self._cuts], axis=0))

        sums = by_bin(0)
        if not self._is_flat:
            sums = (1 - self._offsets**2) * sums - 2 * self._offsets * by_bin(1) - by_bin(2)
        return np.asarray(sums.sum(axis=0))


class _Smoothed(NamedTuple):
    """The matches under one score. Arrays run over the sample's rows."""

    matched: Bools
    imputed: Floats  # the mean outcome of a unit's matches
    totals: Floats  # their kernel weights' sum
    estimate: float


class KernelFit(Fit):
    """A resample keeps the ``bandwidth``, since a unit's copies would mislead cross-validation."""

    estimator: Kernel

    def __init__(self, estimator: Kernel, sample: Sample, bandwidth: float | str) -> None:
        self.estimator, self.sample, self._logit = estimator, sample, propensity(sample)
        self.score: Floats = self._logit.score
        self._survey = masses(sample, np.ones(sample.n, dtype=np.bool_))
        self._outcome = sample.outcome - sample.outcome.mean()
        self._pools = [sample.treatment == arm for arm in POOLS[estimator.estimand]]
        if isinstance(bandwidth, str):
            bandwidth = min(BANDWIDTHS, key=self._held_out_error)
        self.bandwidth = float(bandwidth)
        self._found = self._smoothed(self.score)
        super().__init__(estimator, sample, self._found.estimate, self._found.matched)

    def _window(self, scores: Floats, around: Floats) -> _Window:
        return _Window(scores, around, self.bandwidth, self.estimator.shape)

    def _held_out_error(self, bandwidth: float) -> float:
        """Predict each unit of a pool from the others; one with none in reach, by their mean."""
        error = 0.0
        for own in (pool & (self._survey > 0) for pool in self._pools):
            score, y, s = self.score[own], self._outcome[own], self._survey[own]
            window = _Window(score, score, bandwidth, self.estimator.shape)
            has_others = window.counts > 1
            total = np.where(has_others, window.sums(s * y), s @ y) - s * y
            weight = np.where(has_others, window.sums(s), s.sum()) - s
            error += s @ (y - total / np.maximum(weight, 1e-300)) ** 2
        return float(f"{error:.10g}")  # so that equal errors tie

    def _smoothed(self, score: Floats) -> _Smoothed:
        sample, survey = self.sample, self._survey
        matched, (imputed, totals) = np.zeros(sample.n, np.bool_), np.zeros((2, sample.n))
        for pool in self._pools:
            own = pool & (survey > 0)
            window = self._window(score[own], score[~pool])
            matched[~pool] = found = window.counts > 0
            totals[~pool] = weight = np.where(found, window.sums(survey[own]), np.inf)
            imputed[~pool] = window.sums((survey * self._outcome)[own]) / weight
        if not matched.any():
            raise Unworkable(
                "no-match",
                f"No unit has a match within bandwidth={self.bandwidth:g} of its score. Widen it.",
            )
        gaps = (2 * sample.treatment - 1) * (self._outcome - imputed)
        return _Smoothed(
            matched, imputed, totals, float(masses(sample, matched) @ gaps / matched.sum())
        )

    def _passed_on(self, values: Floats) -> Floats:
        """Share out a value of each matched unit among its matches, by their weights."""
        out = np.zeros(self.sample.n)
        for pool in self._pools:
            window = self._window(self.score[~pool], self.score[pool])
            out[pool] = self._survey[pool] * window.sums(values[~pool] / self._found.totals[~pool])
        return out

    @cached_property
    def _mass(self) -> Floats:
        return masses(self.sample, self.matched)

    @cached_property
    def _uses(self) -> Floats:
        return np.maximum(self._passed_on(self._mass), 0)

    def weights(self) -> Floats:
        return self._mass + self._uses

    def adjusted_outcome(self) -> Floats:
        return self.sample.outcome

    @cached_property
    def influence(self) -> Floats:
        """The estimate's derivative in each unit's weight, through a fitted score too."""
        sign, y, imputed = 2 * self.sample.treatment - 1, self._outcome, self._found.imputed
        terms = self._mass * (sign * (y - imputed) - self.estimate)
        terms += sign * (self._uses * y - self._passed_on(self._mass * imputed))
        terms /= self.n_matched
        return np.asarray(
            terms + (self._through_score(self._logit) if self._logit.is_fitted else 0)
        )

    def _through_score(self, logit: Logit) -> Floats:
        """Move the logit's coefficients by one SE each way, as a uniform kernel has no slope."""
        z, score = logit.regressors, self.score
        information = (z * (self._survey * score * (1 - score))) @ z.T
        values, vectors = np.linalg.eigh(information)
        is_known = values > 1e-7 * values[-1]  # not a level that decides the treatment
        moves, terms = (
            (vectors[:, is_known] / np.sqrt(values[is_known])).T @ z,
            np.zeros(len(score)),
        )
        for move in moves:
            up, down = (self._smoothed(probabilities(logit.linear + s * move)) for s in (1, -1))
            terms += (up.estimate - down.estimate) / 2 * move
        terms *= self._survey * (self.sample.treatment - score)
        return np.asarray(terms - self._survey * terms.mean())

    def on_resample(self, resample: Sample, rows: object, rng: np.random.Generator) -> Fit:
        return KernelFit(self.estimator, resample, self.bandwidth)

    def __details__(self) -> dict[str, float]:
        is_chosen = self.estimator.bandwidth == "auto"
        return super().__details__() | ({"bandwidth": self.bandwidth} if is_chosen else {})

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        if self.estimator.bandwidth == "auto":
            text = f"Cross-validation chose the bandwidth {self.bandwidth:.3g}."
            yield note("chosen-bandwidth", text)
        yield failure(
            "smoothing-bias",
            "Smoothing leaves a bias that no standard error reflects: the intervals of kernel "
            "covered as little as 0.64 in our simulations. Use nearest, which is corrected for it.",
        )

    def __description__(self) -> Iterator[str]:
        kernel = "a uniform" if self.estimator.shape == "uniform" else "an Epanechnikov"
        yield Cited(
            f"units were matched by {kernel} kernel on the propensity score (Heckman, Ichimura and "
            "Todd 1998)",
            "Heckman, Ichimura and Todd 1998",
        )
        if self.estimator.bandwidth == "auto":
            yield "the bandwidth was chosen by cross-validation"
        else:
            yield f"the bandwidth was {self.bandwidth:g}"

    def why_dropped(self) -> str:
        left = averaged_over(self.sample, self.estimator.estimand) & ~self.matched
        low, high = self.score[left].min(), self.score[left].max()
        return (
            f"found no match within the bandwidth (their scores run from {low:.3g} to {high:.3g})"
        )
