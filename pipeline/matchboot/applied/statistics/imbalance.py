"""How far the arms' covariates differ, before and after matching."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats
from matchboot.core.sample import Sample
from matchboot.data.incomplete import MISSING_LEVEL


def imbalance(
    sample: Sample,
    weights: Floats | None,
    implied_weights: Floats | None = None,
    standard: str = "pooled",
) -> pd.DataFrame:
    """Compare the arms' covariates, before and after matching.

    Each covariate gets the arms' means, their difference in SDs, the treated's variance over the
    controls', and the largest gap between the two distribution functions. The columns for after
    matching are NaN if the estimator has no weights. A covariate that has a missing indicator is
    compared among the units in which it is not missing.

    A regression's ``implied_weights`` add the means and their difference under those. They may be
    negative, and so give neither variances nor distribution functions. ``standard`` says whose SDs
    the differences are in: see ``reference_sd``.
    """
    terms = sample.terms("balance")
    x = terms.values
    weights_by_stage = {
        "before": np.ones(sample.n) if sample.weights is None else sample.weights,
        "after": np.full(sample.n, np.nan) if weights is None else weights,
    }
    if implied_weights is not None:
        weights_by_stage["implied"] = implied_weights
    table = _compare_arms(x, sample.treatment, weights_by_stage, standard)

    for position, name in enumerate(terms.names):
        indicator = f"{name} {MISSING_LEVEL}"
        if indicator in terms.names:
            rows = x[:, terms.names.index(indicator)] == 0
            of_rows = {stage: values[rows] for stage, values in weights_by_stage.items()}
            comparison = _compare_arms(
                x[rows][:, [position]], sample.treatment[rows], of_rows, standard
            )
            table.iloc[[position]] = comparison.to_numpy()
    return table.set_axis(pd.Index(terms.names, name="covariate"))


def final_differences(balance: pd.DataFrame) -> "pd.Series[float]":
    """Return the standardised differences under the weights that the estimate really has."""
    return balance["difference_implied" if "difference_implied" in balance else "difference_after"]


@np.errstate(divide="ignore", invalid="ignore")
def _compare_arms(
    x: Floats, treatment: Bools, weights_by_stage: Mapping[str, Floats], standard: str
) -> pd.DataFrame:
    """Return a row for each column of x (units, covariates), under each set of units' weights."""
    sd = reference_sd(x, treatment, weights_by_stage["before"], standard)
    means = {}
    variance_ratios = {}
    share_differences = {}
    for stage, weights in weights_by_stage.items():
        treated_shares = _shares(weights, treatment)
        control_shares = _shares(weights, ~treatment)
        treated_means = treated_shares @ x
        control_means = control_shares @ x
        means[f"treated_{stage}"] = treated_means
        means[f"control_{stage}"] = control_means
        means[f"difference_{stage}"] = (treated_means - control_means) / sd
        if stage == "implied":
            continue

        ratio = _variances(x, treated_shares) / _variances(x, control_shares)
        variance_ratios[f"variance_ratio_{stage}"] = np.where(np.isfinite(ratio), ratio, np.nan)
        share_differences[f"cdf_gap_{stage}"] = treated_shares - control_shares

    gaps = np.array([_largest_cdf_gaps(column, share_differences.values()) for column in x.T])
    cdf_gaps = dict(zip(share_differences, gaps.T, strict=True))
    return pd.DataFrame(means | variance_ratios | cdf_gaps)


def _shares(weights: Floats, in_arm: Bools) -> Floats:
    """Return each unit's share of one arm's weight, which is 0 outside that arm."""
    return np.asarray(weights * in_arm / (weights @ in_arm))


def reference_sd(x: Floats, treatment: Bools, weights: Floats, standard: str) -> Floats:
    """Return each column's SD before matching: the "treated"'s s1, or sqrt((s1^2 + s0^2) / 2).

    A column that is constant there gets its SD in the whole sample, or else 1.
    """
    variances = []
    for in_arm in [treatment] if standard == "treated" else [treatment, ~treatment]:
        if np.count_nonzero(weights[in_arm]) > 1:
            variances.append(_variances(x, _shares(weights, in_arm)))
    sd = np.sqrt(np.mean(variances, axis=0)) if variances else np.zeros(x.shape[1])
    sd = np.where(sd > 0, sd, x.std(axis=0))
    sd[sd == 0] = 1.0
    return sd


def means_and_sds(x: Floats, weights: Floats, in_arm: Bools) -> tuple[Floats, Floats]:
    """Return each column's weighted mean and SD in one arm."""
    shares = _shares(weights, in_arm)
    return shares @ x, np.sqrt(_variances(x, shares).clip(0))


def _variances(x: Floats, shares: Floats) -> Floats:
    """Return each column's (sum s x^2 - (sum s x)^2) / (1 - sum s^2), for shares s that sum to 1.

    With equal shares, that is the usual sample variance.
    """
    # Subtracting one unit's values makes the variance of a constant column exactly 0.
    origins = x[np.argmax(shares)]
    mean_squares = []
    for column, origin in zip(x.T, origins, strict=True):
        deviations = column - origin
        mean_squares.append(shares @ deviations**2 - (shares @ deviations) ** 2)
    return np.asarray(np.array(mean_squares) / (1 - shares @ shares))


def _largest_cdf_gaps(column: Floats, share_differences: Iterable[Floats]) -> list[float]:
    """Return max |F1 - F0|, the largest gap between the arms' weighted distribution functions.

    There is a gap for each array of ``share_differences``. Such an array has a treated unit's share
    of its arm's weight, and minus a control's share, so its cumulative sum is F1 - F0.
    """
    order = column.argsort()
    is_last_of_its_value = np.append(np.diff(column[order]) != 0, True)
    gaps = []
    for differences in share_differences:
        cdf_differences = differences[order].cumsum()[is_last_of_its_value]
        gaps.append(np.abs(cdf_differences).max())
    return gaps


def effective_size(weights: Floats) -> float:
    """Return the number of equally weighted units that would be as precise (Kish 1965).

    It is (sum w)^2 / sum w^2.
    """
    return float(weights.sum() ** 2 / (weights @ weights))
