"""Checks that an estimator's fit suits the outcome."""

from collections.abc import Iterator

import numpy as np

from matchboot.applied.analysis.cases import OutcomeKind
from matchboot.applied.analysis.lines import EstimatorLines
from matchboot.applied.statistics.imbalance import effective_size
from matchboot.applied.statistics.sensitivity import Sensitivity
from matchboot.core.arms import ARMS, POOLS
from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.events import has_two_values
from matchboot.core.follow_up import TIME, observed
from matchboot.estimators.base import Fit
from matchboot.estimators.ratio import RISK_REMEDY, arm_means, is_risk

# An arm needs an effective size of this many times the squared skewness. The number was chosen on
# the atlas, which is the study of many designs in docs/which-method.md.
_UNITS_FOR_SKEWNESS = 3
_FEWEST_FOR_SKEWNESS = 10  # outcomes, from which to estimate the skewness


def check_arm_means(fit: Fit, kind: OutcomeKind) -> Iterator[Diagnostic]:
    """Fail if an arm's estimated risk, or restricted mean, is one that no arm can have."""
    means = arm_means(fit)
    if kind.value_range is None or means is None:
        return
    low, high = kind.value_range
    is_restricted_mean = TIME in fit.sample.extras and not kind.is_risk
    label = fit.estimator.label
    for arm, mean in zip(ARMS, means, strict=True):
        share_of_range = (mean - low) / (high - low)
        if is_risk(share_of_range):
            continue
        if is_restricted_mean:
            text = (
                f"The {arm} arm's restricted mean by {label} is {mean:.4g}, which is outside 0 to "
                f"{high:g}, so its fit does not suit these data. Try ipw."
            )
        else:
            text = (
                f"The {arm} risk by {label} is {share_of_range:.3g}, which is outside 0 to 1, so "
                "its fit does not suit these data."
            )
            if not kind.is_risk:
                text += " Name the event with --event."
            text += " Try ipw." if kind.is_censored else f" {RISK_REMEDY}"
        yield failure("impossible-mean", text, subject=arm)


def check_long_tail(fit: Fit, weights: Floats | None) -> Iterator[Diagnostic]:
    """Fail if a reweighted arm is too small to show the tail that the other arm shows.

    The normal approximation needs a number of units that grows with the squared skewness (Cochran
    1977). The least and the greatest outcome are left out, so that one wild value decides nothing.
    """
    treatment = fit.sample.treatment
    outcome = observed(fit.sample)
    if weights is None or has_two_values(outcome):
        return
    for arm in POOLS[fit.estimator.target]:  # each arm that is reweighted to resemble the other
        inner = np.sort(outcome[treatment != arm])[1:-1]
        if len(inner) < _FEWEST_FOR_SKEWNESS or has_two_values(inner) or not np.ptp(inner):
            continue
        skewness = float((((inner - inner.mean()) / inner.std()) ** 3).mean())
        effective = effective_size(weights[treatment == arm])
        if effective < _UNITS_FOR_SKEWNESS * skewness**2:
            yield failure(
                "long-tail",
                f"The outcome has a long tail (skewness {skewness:.1f} in the {ARMS[1 - arm]} "
                f"arm), and the {ARMS[arm]} arm counts as only {effective:.0f} units, too few to "
                "show it. Intervals then covered as little as 0.7 in our simulations. Transform "
                "the outcome, or choose another estimand.",
                subject=ARMS[arm],
            )


def check_linearity(linear: EstimatorLines, learned: EstimatorLines) -> Iterator[Diagnostic]:
    """Warn if the learned correction moved the estimate beyond its noise, and enough to matter."""
    line = learned.lines[0]
    if line.se is None or not linear.fit.estimator.__capabilities__.has_regression:
        return
    sample = learned.fit.sample
    if set(sample.terms("learner").names) != set(sample.terms("correction").names):
        return  # the learned correction has further terms, which may be why the estimates differ
    # ``shift`` is the learned correction less a linear one, on the same matches. ``gap`` is between
    # the two printed estimates, whose numbers of neighbours may differ too. Both must be large.
    gap = learned.scaled_fit.estimate - linear.scaled_fit.estimate
    movement = min(abs(line.details["shift"]), abs(gap))
    rounding = 1e-6 * learned.scaled_fit.sample.outcome.std()
    if movement > max(line.se / 2, 2 * line.details["shift_se"], rounding):
        linear_line = linear.lines[0]
        yield warning(
            "not-linear",
            "The outcome is not linear in the covariates: a learned correction moves the estimate "
            f"from {linear.estimate:.4g} to {learned.estimate:.4g}, more than noise explains. "
            f"The intervals of {linear_line.estimator} ignore that bias, so do not report them.",
            subject=linear_line.estimator,
        )


def check_ranks(fit: Fit, bounds: Sensitivity | None) -> Iterator[Diagnostic]:
    """Warn if Rosenbaum's bounds are for the other sign than the estimate has."""
    if bounds is None or fit.estimate == 0:
        return
    if (bounds.alternative == "less") != (fit.estimate < 0):
        yield warning(
            "ranks-against-mean",
            "The ranks of the pairs' differences and their mean point in opposite ways, so a few "
            "large differences decide the estimate. Rosenbaum's bounds follow the ranks.",
        )
