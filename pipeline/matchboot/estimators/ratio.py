"""Risk ratios and odds ratios, by the delta method on the logarithm.

Let g be the logarithm or the logit, and m an arm's estimated risk. Each outcome is replaced by its
working outcome, g(m) + g'(m) (Y - m). The same matches and models then estimate g(m1) - g(m0),
where m1 is the treated risk and m0 the control risk. The working outcome is the linearisation of g,
so a variance computed from it is that of the delta method. No method needs to know of ratios.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.follow_up import holds_risks
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit

Scale = Literal["rd", "rr", "or"]
SCALES = {
    "rd": "risk difference",
    "rr": "risk ratio",
    "or": "odds ratio",
    "rmst": "difference in restricted mean time",
    "hr": "hazard ratio",
}
RATIOS = ("rr", "or", "hr")  # Their SEs are those of the logarithm.
RISK_REMEDY = "Risks stay in range with ipw, or with outcome_model=logit in regression."

_ROUNDING = 1e-9  # A risk may lie this far outside 0 to 1 through rounding alone.
_LEAST_RISK = 1e-8  # A ratio needs risks that are further than this from both 0 and 1.


def is_risk(value: float) -> bool:
    """Whether a value lies from 0 to 1, but for rounding."""
    return -_ROUNDING <= value <= 1 + _ROUNDING


def arm_means(fit: Fit) -> Floats | None:
    """Return the control mean and the treated mean, whose difference is the estimate.

    Return None if the fit does not estimate each arm's mean.
    """
    adjusted = fit.adjusted_outcome()
    if adjusted is None:
        return None
    weights = fit.weights()
    means = []
    for in_arm in (~fit.sample.treatment, fit.sample.treatment):
        arm_weights = None if weights is None else weights[in_arm]
        means.append(np.average(adjusted[in_arm], weights=arm_weights))
    return np.array(means)


def is_corrected(fit: Fit) -> bool:
    """Whether a regression has a part in the arms' means, beside their weights."""
    declared = fit.estimator.__capabilities__
    if declared.has_regression or "regression" in declared.provides:
        return True
    adjusted = fit.adjusted_outcome()
    return adjusted is not None and not np.array_equal(adjusted, fit.sample.outcome)


def on_ratio_scale(fit: Fit, scale: Scale) -> Fit:
    """Turn the fit of a risk difference into a fit whose estimate is the logarithm of the ratio."""
    sample = fit.sample
    risks = _checked_risks(fit, scale)
    # In each arm, the working outcome is shift + slope Y.
    slopes = _link_derivative(risks, scale)
    shifts = _link(risks, scale) - slopes * risks

    arm = sample.treatment.astype(np.int64)
    working = replace(
        sample,
        outcome=shifts[arm] + slopes[arm] * sample.outcome,
        truth=_true_log_ratio(sample, fit.estimator.target, scale),
        means=None if sample.means is None else shifts + slopes * sample.means,
    )
    working.effects = _sample_log_ratio(fit, scale)
    return fit.rescaled(working, shifts, slopes)


def _checked_risks(fit: Fit, scale: Scale) -> Floats:
    """Return the control risk and the treated risk. Raise ``Unworkable`` if they give no ratio."""
    outcome = fit.sample.outcome
    ratio_name = SCALES[scale]
    if not holds_risks(fit.sample):
        other_values = outcome[(outcome != 0) & (outcome != 1)]
        raise Unworkable(
            "not-binary",
            f"The {ratio_name} needs an outcome of 0 or 1, and this one has {other_values[0]:g}. "
            "If its values are codes, name the event with --event.",
        )
    risks = arm_means(fit)
    if risks is None:
        raise Unworkable(
            "not-applicable",
            f"{fit.estimator.label} gives no risk for each arm, and so no {ratio_name}. Give its "
            "Fit weights, or use the difference.",
        )
    for arm, risk in zip(ARMS, risks, strict=True):
        if not _LEAST_RISK < risk < 1 - _LEAST_RISK:
            remedy = "Report the difference." if is_risk(risk) else RISK_REMEDY
            raise Unworkable(
                "no-ratio",
                f"The {arm} risk by {fit.estimator.label} is {round(risk, 8):z.3g}, and the "
                f"{ratio_name} needs one between 0 and 1. {remedy}",
            )
    return risks


def _true_log_ratio(sample: Sample, estimand: str, scale: Scale) -> float | None:
    """Return the log ratio in the population, from the true difference and the untreated risk."""
    difference = sample.truth_of(estimand)
    if difference is None or difference == 0:  # No difference is a log ratio of 0 at any risk.
        return difference
    key = f"{estimand}_baseline"
    baseline = sample.truth.get(key) if isinstance(sample.truth, Mapping) else None
    if baseline is None:
        raise Unworkable(
            "no-truth",
            f"The true {SCALES[scale]} is not known. The DGP's truth needs the key {key!r}: the "
            "risk without treatment, among the units of the estimand.",
        )
    return _log_ratio(np.array([baseline, baseline + difference]), scale)


def _sample_log_ratio(fit: Fit, scale: Scale) -> Floats | None:
    """Return the true log ratio among the matched units, repeated for each row, if it is known.

    The sample's truth is the mean of ``Sample.effects``, but a ratio of means is not a mean of the
    units' ratios. So every row gets the same value.
    """
    sample = fit.sample
    if sample.means is None:
        return None
    mass = fit.population_weights()
    true_risks = mass @ sample.means / mass.sum()
    return np.full(sample.n, _log_ratio(true_risks, scale))


def _log_ratio(risks: Floats, scale: Scale) -> float:
    control, treated = _link(risks, scale)
    return float(treated - control)


def _link(risks: Floats, scale: Scale) -> Floats:
    """Return g of each risk: the logarithm for a risk ratio, and the logit for an odds ratio."""
    if scale == "rr":
        return np.log(risks)
    return np.log(risks / (1 - risks))


def _link_derivative(risks: Floats, scale: Scale) -> Floats:
    if scale == "rr":
        return 1 / risks
    return 1 / (risks * (1 - risks))
