"""The fits of an analysis of times to an event. ``models/censoring`` has the method.

Each estimator is fitted once, on the working outcome at the last horizon under the survey weights.
That fixes its weights. At every horizon it then gets the working outcome under those weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from matchboot.applied.analysis.cases import Analysis
from matchboot.applied.analysis.fitting import Fitted, fit_first, generator, naming
from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.errors import InputError
from matchboot.core.follow_up import COMPETING, EVENT, KNOWN, TIME
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.clustered import independent_terms
from matchboot.models.censoring import checks
from matchboot.models.censoring.hazard_ratio import HazardRatio
from matchboot.models.censoring.working_outcome import (
    FollowUp,
    WeightedFollowUp,
    refuse_short_follow_up,
)
from matchboot.study.usercode.contract import weights_of

_MOST_ENTRY_COLUMNS = 3
# Hardly anyone reaches the end of the follow-up. So for a hazard ratio with no horizon, late
# entrants are sought among those who could not reach this quantile of the times.
_LATE_QUANTILE = 0.8
_CLEAR_TREND = 2.58  # SEs, which noise exceeds once in 100 samples
_FEW_EVENTS = 10


class TimesToEvent:
    """One sample's follow-up, with the estimators that have been fitted to it."""

    def __init__(self, analysis: Analysis, main_estimator: Estimator) -> None:
        self._analysis = analysis
        self._summary = analysis.choice.roles.summary
        self._shared = SharedWork()
        self._first_fits: dict[tuple[str, ...], Fitted] = {}
        self._weighted: dict[str, WeightedFollowUp] = {}
        sample = analysis.sample
        self._end = float(sample.extras[TIME].max())
        if not sample.extras[KNOWN].all() or self._summary == "hazard":
            _refuse_what_needs_known_outcomes(analysis, main_estimator)

        with naming(analysis.dataset.source):
            self._unweighted = self._with_entry_columns(sample, main_estimator)
            self._first_sample = self._unweighted.working_sample(self._summary, self._end)
            if self._summary != "hazard":
                refuse_short_follow_up(self._first_sample)

    def _with_entry_columns(self, sample: Sample, estimator: Estimator) -> WeightedFollowUp:
        """Fit the model of censoring, again for each column that turns out to limit the times."""
        exact = estimator.__exact__
        matched_on = [name for name in estimator.__capabilities__.columns if name not in exact]
        to_reach = self._end
        if not self._analysis.spec.horizon:
            to_reach = float(np.quantile(sample.extras[TIME], _LATE_QUANTILE, method="lower"))
        columns: list[str] = []
        while True:
            follow_up = FollowUp(sample, exact=exact, matched_on=matched_on, entry_columns=columns)
            unweighted = follow_up.under()
            column = checks.entry_column(unweighted.working_sample("risk", to_reach), columns)
            if column is None or len(columns) == _MOST_ENTRY_COLUMNS:
                return unweighted
            columns.append(column)

    def fit_first(self, candidates: Sequence[Estimator], horizon: float | None) -> Fitted:
        """Return the fit at a horizon of the first candidate that works."""
        seed = self._analysis.spec.seed
        labels = tuple(estimator.label for estimator in candidates)
        with naming(self._analysis.dataset.source):
            if labels not in self._first_fits:
                first = fit_first(candidates, self._first_sample, seed, self._shared)
                self._first_fits[labels] = first
                self._weighted[first.fit.estimator.label] = self._under_weights_of(first.fit)
            fit, diagnostics = self._first_fits[labels]
            sample = self.weighted(fit).working_sample(self._summary, horizon or self._end)
            if self._summary == "hazard" or not _has_same_known_outcome(sample, fit.sample):
                fit = fit.with_outcome(sample, generator(seed, fit.estimator))
        if self._summary == "hazard" and "smooth" in fit.estimator.__capabilities__.provides:
            fit.influence = _uncentred_influence(fit)
        return Fitted(fit, diagnostics)

    def _under_weights_of(self, fit: Fit) -> WeightedFollowUp:
        """Weight the risk sets. Any negative weights are left to act on the working outcome."""
        if self._summary == "hazard" and not makes_arms_alike(fit):
            raise InputError(
                f"{fit.estimator.label} has no weights that make the arms alike, and so gives no "
                "hazard ratio. Use balancing, ipw or pairs."
            )
        weights = fit.implied_weights()
        if weights is None:
            weights = weights_of(fit)
        if weights is None:
            return self._unweighted
        return self._unweighted.follow_up.under(np.maximum(weights, 0))

    def weighted(self, fit: Fit) -> WeightedFollowUp:
        """Return the risk sets under the weights of an estimator that has been fitted."""
        return self._weighted[fit.estimator.label]

    def crude_sample(self, horizon: float | None) -> Sample:
        """Return the sample with the working outcome under the data's own survey weights."""
        sample = self._unweighted.working_sample(self._summary, horizon or self._end)
        return replace(sample, weights=self._analysis.dataset.sample.weights)

    def check(self, fit: Fit, horizon: float | None) -> Iterator[Diagnostic]:
        """Yield the diagnostics of the follow-up, for a fit from ``fit_first``."""
        weighted = self.weighted(fit)
        entry_columns = weighted.follow_up.entry_columns
        yield from checks.state_assumption_on_entry(entry_columns)
        if self._summary == "hazard":
            yield from _check_hazard_ratio(fit.sample, weighted, horizon or self._end)
        else:
            yield from checks.check_follow_up(fit.sample, weighted.weights, entry_columns)


def makes_arms_alike(fit: Fit) -> bool:
    """Whether the estimator matches or weights, and does not only fit a regression."""
    provides = fit.estimator.__capabilities__.provides
    only_regresses = "regression" in provides and "score" not in provides
    return weights_of(fit) is not None and not only_regresses


def _uncentred_influence(fit: Fit) -> Floats:
    """Undo the centring of the score residuals in each arm, which the usual robust SE lacks."""
    weights = np.asarray(fit.implied_weights())
    signed_weights = np.where(fit.sample.treatment, weights, -weights)
    control_mean = (weights * fit.sample.outcome)[~fit.sample.treatment].sum()
    return np.asarray(fit.influence + signed_weights * control_mean)


def _has_same_known_outcome(first: Sample, second: Sample) -> bool:
    is_known = first.extras[KNOWN].all() and second.extras[KNOWN].all()
    return bool(is_known) and np.array_equal(first.extras[TIME], second.extras[TIME])


def _refuse_what_needs_known_outcomes(analysis: Analysis, estimator: Estimator) -> None:
    what = "a hazard ratio" if analysis.choice.scale == "hr" else "censoring"
    if analysis.spec.sensitivity:
        raise InputError(f"Rosenbaum's bounds cannot allow for {what}. Use the E-value.")
    if estimator.parameters.get("outcome_model") == "logit":
        raise InputError(f"outcome_model=logit cannot allow for {what}. Leave it out.")


def _check_hazard_ratio(
    sample: Sample, weighted: WeightedFollowUp, horizon: float
) -> Iterator[Diagnostic]:
    has_event = sample.extras[EVENT] & (weighted.weights > 0)
    for arm, name in enumerate(ARMS):
        n_events = int(np.count_nonzero(has_event[sample.treatment == arm]))
        if n_events < _FEW_EVENTS:
            yield warning(
                "few-events",
                f"Few events: the {name} units in use have only {n_events}. Any interval is rough, "
                "so report this count with it.",
                subject=name,
            )
    if sample.extras[COMPETING].any():
        yield note(
            "cause-specific",
            "The hazard ratio is cause-specific: it compares the units that have had neither the "
            "event nor a competing one. For the effect on the risk, use --scale rd or rr.",
        )

    trend = _trend_in_ses(sample, weighted, horizon)
    if abs(trend) > _CLEAR_TREND:
        text = Cited(
            f"The hazard ratio is not constant: it {'rises' if trend > 0 else 'falls'} over time, "
            f"by a test whose z is {trend:.1f} (Grambsch and Therneau 1994). The estimate is an "
            "average that depends on the length of follow-up. Report the curves, and the risks at "
            "several values of --horizon.",
            "Grambsch and Therneau 1994",
        )
        yield warning("hazards-not-proportional", text)


def _trend_in_ses(sample: Sample, weighted: WeightedFollowUp, horizon: float) -> float:
    """Return the score for a ratio that changes over time, divided by its robust SE."""
    hazard_ratio = HazardRatio(weighted.risk_sets, horizon)
    terms: Floats = np.empty(sample.n)
    for arm in (0, 1):
        rows = sample.treatment == arm
        terms[rows] = weighted.weights[rows] * hazard_ratio.trend_residuals(arm)
    se = float(np.linalg.norm(independent_terms(terms - terms.mean(), sample)))
    return float(terms.sum()) / se if se > 1e-12 * weighted.weights.sum() else 0.0
