"""Risk ratios and odds ratios, by the delta method on the logarithm.

Let g be the logarithm or the logit, and m an arm's estimated risk. Each outcome is replaced by its
working outcome, g(m) + g'(m) (Y - m). The same matches and models then estimate g(m1) - g(m0), and
whatever a method does with their outcomes is the delta method.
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
SCALES = {"rd": "risk difference", "rr": "risk ratio", "or": "odds ratio"}
SCALES["rmst"] = "difference in restricted mean time"
RISK_REMEDY = "Risks stay in range with ipw, or with outcome_model=logit in regression."


def is_risk(value: float) -> bool:
    """Whether a value lies from 0 to 1, but for rounding."""
    return -1e-9 <= value <= 1 + 1e-9


def arm_means(fit: Fit) -> Floats | None:
    """Return the control and the treated mean, whose difference is the estimate, if it has them."""
    if (adjusted := fit.adjusted_outcome()) is None:
        return None
    weights, arms = fit.weights(), (~fit.sample.treatment, fit.sample.treatment)
    return np.array(
        [np.average(adjusted[a], weights=None if weights is None else weights[a]) for a in arms]
    )


def link(risks: Floats, scale: Scale) -> Floats:
    """Return g of each risk."""
    return np.log(risks if scale == "rr" else risks / (1 - risks))


def on_ratio_scale(fit: Fit, scale: Scale) -> Fit:
    """Return the fit whose estimate is the logarithm of the ratio."""
    sample, what = fit.sample, SCALES[scale]
    if not holds_risks(sample):
        other = sample.outcome[(sample.outcome != 0) & (sample.outcome != 1)][0]
        raise Unworkable(
            "not-binary",
            f"The {what} needs an outcome of 0 or 1, and this one has {other:g}. "
            "If its values are codes, name the event with --event.",
        )
    if (risks := arm_means(fit)) is None:
        raise Unworkable(
            "not-applicable",
            f"{fit.estimator.label} gives no risk for each arm, and so no {what}. Give its Fit "
            "weights, or use the difference.",
        )
    for arm, risk in zip(ARMS, risks, strict=True):
        if not 1e-8 < risk < 1 - 1e-8:
            remedy = "Report the difference." if is_risk(risk) else RISK_REMEDY
            raise Unworkable(
                "no-ratio",
                f"The {arm} risk by {fit.estimator.label} is {round(risk, 8):z.3g}, and the "
                f"{what} needs one between 0 and 1. {remedy}",
            )
    slopes = 1 / (risks if scale == "rr" else risks * (1 - risks))
    shifts, arms = link(risks, scale) - slopes * risks, sample.treatment * 1
    working = replace(
        sample,
        outcome=shifts[arms] + slopes[arms] * sample.outcome,
        truth=_truth(sample, fit.estimator.target, scale),
        means=None if sample.means is None else shifts + slopes * sample.means,
    )
    working.effects = None
    if sample.means is not None:
        mass = fit.matched * (1.0 if sample.weights is None else sample.weights)
        working.effects = np.full(sample.n, _log_ratio(mass @ sample.means / mass.sum(), scale))
    return fit.rescaled(working, shifts, slopes)


def _truth(sample: Sample, estimand: str, scale: Scale) -> float | None:
    """Return the log ratio in the population, from the difference and the untreated risk."""
    difference = sample.truth_of(estimand)
    if not difference:
        return difference
    key = f"{estimand}_baseline"
    if not isinstance(sample.truth, Mapping) or (baseline := sample.truth.get(key)) is None:
        raise Unworkable(
            "no-truth",
            f"The true {SCALES[scale]} is not known. The DGP's truth needs the key {key!r}: the "
            "risk without treatment, among the units of the estimand.",
        )
    return _log_ratio(np.array([baseline, baseline + difference]), scale)


def _log_ratio(risks: Floats, scale: Scale) -> float:
    return float(np.diff(link(risks, scale))[0])
