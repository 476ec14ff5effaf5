"""How far the arms' covariates differ, before and after matching."""

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats
from matchboot.core.sample import Sample
from matchboot.data.incomplete import MISSING


def imbalance(sample: Sample, weights: Floats | None) -> pd.DataFrame:
    """Compare the arms' covariates, before and after matching.

    For each there are the means, their difference in SDs pooled before matching, the treated's
    variance over the controls', and the largest gap between the two distribution functions. The
    columns for after matching are NaN if the estimator has no weights. A number with a missing
    indicator is compared among the units that have it.
    """
    x, names, _, _ = sample.terms("balance")
    before = np.ones(sample.n) if sample.weights is None else sample.weights
    after = np.full(sample.n, np.nan) if weights is None else weights
    table = _compared(x, sample.treatment, before, after)
    for at, name in enumerate(names):
        if (flag := f"{name} {MISSING}") in names:
            seen = x[:, names.index(flag)] == 0
            own = x[seen][:, [at]], sample.treatment[seen], before[seen], after[seen]
            table.iloc[[at]] = _compared(*own).to_numpy()
    return table.set_axis(pd.Index(names, name="covariate"))


@np.errstate(divide="ignore", invalid="ignore")
def _compared(x: Floats, treatment: Bools, before: Floats, after: Floats) -> pd.DataFrame:
    arms = treatment, ~treatment
    variances = [
        _variances(x, before * a / (before @ a)) for a in arms if np.count_nonzero(before[a]) > 1
    ]
    sd = np.sqrt(np.mean(variances or [np.zeros(x.shape[1])], axis=0))
    sd = np.where(sd > 0, sd, x.std(axis=0))
    sd[sd == 0] = 1.0
    means, shapes, signed = dict[str, Floats](), dict[str, Floats](), {}
    for when, mass in (("before", before), ("after", after)):
        shares = [mass * arm / (mass @ arm) for arm in arms]
        treated, control = (share @ x for share in shares)
        means |= {f"treated_{when}": treated, f"control_{when}": control}
        means[f"difference_{when}"] = (treated - control) / sd
        ratio = _variances(x, shares[0]) / _variances(x, shares[1])
        shapes[f"variance_ratio_{when}"] = np.where(np.isfinite(ratio), ratio, np.nan)
        signed[f"cdf_gap_{when}"] = shares[0] - shares[1]
    gaps = np.array([_largest_gaps(column, list(signed.values())) for column in x.T])
    shapes |= dict(zip(signed, gaps.T, strict=True))
    return pd.DataFrame(means | shapes)


def _variances(x: Floats, shares: Floats) -> Floats:
    """Return weighted variances, which are the sample variances if the shares are equal."""
    origin = x[np.argmax(shares)]  # so that a constant column's is exactly 0
    squares = [
        shares @ (c - at) ** 2 - (shares @ (c - at)) ** 2 for c, at in zip(x.T, origin, strict=True)
    ]
    return np.asarray(np.array(squares) / (1 - shares @ shares))


def _largest_gaps(column: Floats, signed_shares: list[Floats]) -> list[float]:
    order = column.argsort()
    is_last = np.append(np.diff(column[order]) != 0, True)  # among equal values
    return [np.abs(shares[order].cumsum()[is_last]).max() for shares in signed_shares]


def effective_size(weights: Floats) -> float:
    """Return the number of equally weighted units that would be as precise (Kish 1965).

    It is (sum w)^2 / sum w^2.
    """
    return float(weights.sum() ** 2 / (weights @ weights))
