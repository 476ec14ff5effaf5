"""Keeping the units whose propensity score is not extreme (Crump et al. 2009)."""

from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.models.logit import propensity

_ROUNDING = 1e-15  # a score that equals a bound but for rounding is kept


def within_trim(sample: Sample, trim: float) -> tuple[Bools, Floats]:
    """Mark the units whose score is from ``trim`` to 1 - ``trim``. Also return every score."""
    score = propensity(sample).score if sample.score is None else sample.score
    kept = (score >= trim - _ROUNDING) & (score <= 1 - trim + _ROUNDING)
    for name, arm in (("treated unit", sample.treatment), ("control", ~sample.treatment)):
        if not kept[arm].any():
            raise Unworkable(
                "small-arm",
                f"trim={trim:g} leaves no {name}: their scores run from {score[arm].min():.3g} to "
                f"{score[arm].max():.3g}. Trim less.",
            )
    return kept, score
