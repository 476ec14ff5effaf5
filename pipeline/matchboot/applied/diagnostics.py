"""Balance and overlap."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable, listing
from matchboot.core.sample import Sample
from matchboot.matching.base import Fit
from matchboot.matching.logit import fit_logit

UNBALANCED = 0.25  # standardised difference
_OUTSIDE = 0.05


def balance(sample: Sample, weights: Floats | None) -> pd.DataFrame:
    """Return each covariate's means by arm, and their difference in SDs pooled before matching.

    The columns for after matching are NaN if the estimator has no weights.
    """
    arms = sample.treatment, ~sample.treatment
    x, table = sample.covariates, dict[str, Floats]()
    sd = np.sqrt(
        np.mean([x[arm].var(axis=0, ddof=1) for arm in arms if arm.sum() > 1] or [0.0], axis=0)
    )
    sd = np.where(sd > 0, sd, x.std(axis=0))
    after = np.full(sample.n, np.nan) if weights is None else weights
    for when, mass in (("before", np.ones(sample.n)), ("after", after)):
        treated, control = ((mass * arm) @ x / (mass @ arm) for arm in arms)
        table |= {f"treated_{when}": treated, f"control_{when}": control}
        table[f"difference_{when}"] = (treated - control) / sd
    return pd.DataFrame(table, index=pd.Index(sample.names, name="covariate"))


def propensity(sample: Sample) -> Floats | Unworkable:
    """Return each unit's fitted logit of treatment, or why there is none."""
    try:
        return fit_logit(sample).linear
    except Unworkable as error:
        return error


def overlap_warnings(fit: Fit, logit: Floats | Unworkable, table: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each sign that the arms are too unlike to be matched."""
    treatment = fit.sample.treatment
    if isinstance(logit, Unworkable):
        if logit.code == "separation":
            cause = logit.text.partition(": ")[2].partition(". ")[0]
            yield f"Poor overlap: {cause}. Some units have no counterpart (Crump et al. 2009)."
    else:
        for name, arm in (("treated", treatment), ("control", ~treatment)):
            own, other = logit[arm & fit.matched], logit[~arm]
            outside = int(((own < other.min()) | (own > other.max())).sum())
            if outside > max(2, len(own) * (_OUTSIDE + 4 / (len(other) + 1))):  # beyond chance
                yield (
                    f"Poor overlap: {outside:,} of {len(own):,} {name} units have a propensity "
                    "score outside the other arm's range. Consider a caliper, or trimming (Crump "
                    "et al. 2009)."
                )
    if len(far := table.index[table["difference_after"].abs() > UNBALANCED]):
        step = "matching" if "matches" in fit.estimator.__capabilities__.provides else "weighting"
        yield (
            f"After {step}, the arms still differ by over {UNBALANCED} SDs in {listing(far)}, so "
            "the estimate leans on its correction or is biased (Imbens and Rubin 2015)."
        )
