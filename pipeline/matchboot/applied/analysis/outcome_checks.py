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
from matchboot.core.text import significant
from matchboot.estimators.base import Fit
from matchboot.estimators.ratio import RISK_REMEDY, arm_means, is_risk
from matchboot.inference.clustered import independent_terms

# An arm needs an effective size of this many times the squared skewness. The number was chosen on
# the atlas, which is the study of many designs in docs/which-method.md.
_UNITS_FOR_SKEWNESS = 3
_CLEAR_GAP = 2.6  # SEs of the gap between two estimates, which noise exceeds once in 100 samples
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
    # A learned estimate's interval takes the tail from both arms.
    if weights is None or has_two_values(outcome) or fit.weighted_estimate is not None:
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
                "show it. Intervals then covered as little as 0.7 in our simulations. Use "
                "balancing, whose interval takes the tail from both arms.",
                subject=ARMS[arm],
            )


def check_remaining_bias(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if the learned model finds that the weights leave a bias that is large beside the SE."""
    estimate = fit.weighted_estimate
    if estimate is None or estimate.is_corrected:
        return
    if abs(estimate.bias) > max(2 * (fit.se or 0), 1e-6 * fit.sample.outcome.std()):
        side = "high" if estimate.bias > 0 else "low"
        yield warning(
            "remaining-bias",
            "These weights cannot balance all that predicts the outcome. A regression finds their "
            f"difference in means {significant(abs(estimate.bias), 3)} too {side}, and the "
            "interval of bias-aware allows for that. nearest(correction=learned) applies such a "
            "correction, with weights that may be negative.",
        )


def check_linearity(linear: EstimatorLines, learned: EstimatorLines) -> Iterator[Diagnostic]:
    """Warn if a learned estimate differs from a linear one beyond noise, and enough to matter."""
    estimate = learned.fit.weighted_estimate
    sample = learned.fit.sample
    if estimate is None or not linear.fit.estimator.__capabilities__.has_regression:
        return
    if set(sample.terms("learner").names) != set(sample.terms("correction").names):
        return  # The learned model has further terms, which may be why the estimates differ.
    linear_weights = linear.fit.implied_weights()
    learned_weights = learned.fit.implied_weights()
    if linear_weights is None or learned_weights is None:
        return
    # Both estimates are weighted sums of the same outcomes, and so is the gap between them.
    gap_weights = np.where(sample.treatment, 1, -1) * (learned_weights - linear_weights)
    terms = independent_terms(estimate.noise_terms(gap_weights), sample)
    gap = abs(learned.fit.estimate - linear.fit.estimate)
    rounding = 1e-6 * sample.outcome.std()
    if gap > max(_CLEAR_GAP * np.linalg.norm(terms), (learned.fit.se or 0) / 2, rounding):
        linear_line = linear.lines[0]
        yield warning(
            "not-linear",
            "The outcome is not linear in the covariates: a learned model moves the estimate "
            f"from {significant(linear.estimate)} to {significant(learned.estimate)}, more than "
            f"noise explains. The intervals of {linear_line.estimator} ignore that bias, so do not "
            "report them.",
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
