"""The size M of an M-out-of-N resample, and its split into M0 controls and M1 treated units.

M is about N^gamma (Walsh, Jentsch and Hossain 2021a), for a sample of N0 controls and N1 treated.
A *scheme* is the object that draws the resamples, either within each arm or *pooled* over both.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, floor
from matchboot.inference.base import Case
from matchboot.resampling.strata import ByArm, Pooled, Stratified

Split = Literal["remainder", "floor", "round"]


class ArmSizes(NamedTuple):
    """The number of units in each arm of a resample."""

    controls: int
    treated: int


def is_pooled(case: Case) -> bool:
    """Whether to draw from both arms together, so that the arms' sizes vary between resamples.

    This is done for the ATE and the ATO if the design does not fix the arms' sizes, because random
    sizes add to the variance of those estimates.
    """
    return case.estimator.target in ("ate", "ato") and not case.setting.fixed_arms


def treated_share(case: Case, sample: Sample) -> float:
    """Return the design's treated share where it fixes the arms, and else the sample's."""
    if case.setting.fixed_arms:
        return case.setting.share
    return sample.n_treated / sample.n


def arm_sizes(size: float, share: float, split: Split) -> ArmSizes:
    """Split a resample of about ``size`` units, of which the ``share`` p is treated.

    The rules are (docs/methods.md, "efron, m-out-of-n, subsampling"):

        remainder   M = floor(size),  M1 = floor(M p),  M0 = M - M1
        floor       M = floor(size),  M1 = floor(M p),  M0 = floor(M (1 - p))
        round       M = round(size),  M1 = round(M p),  M0 = M - M1

    >>> arm_sizes(100**0.7, 0.5, "remainder")
    ArmSizes(controls=13, treated=12)
    """
    if split == "round":
        # The inner rounding removes floating-point error, so that an exact half goes to even.
        total = round(round(size, 9))
        treated = round(round(total * share, 7))
        return ArmSizes(total - treated, treated)
    total = floor(size)
    treated = floor(total * share)
    if split == "floor":
        return ArmSizes(floor(total * (1 - share)), treated)
    return ArmSizes(total - treated, treated)


def scheme_for(case: Case, share: float, gamma: float, split: Split) -> Stratified:
    """Return the scheme for resamples of N^gamma units.

    If an arm would be too small for the estimator, raise an error that says which gamma would do.
    """
    fewest = case.estimator.fewest_units
    return _cached_scheme(case.setting.n, share, gamma, split, fewest, pooled=is_pooled(case))


@lru_cache(maxsize=1024)
def _cached_scheme(
    n: int, share: float, gamma: float, split: Split, fewest: tuple[int, int], *, pooled: bool
) -> Stratified:
    min_controls, min_treated = fewest

    def is_large_enough(exponent: float) -> bool:
        sizes = arm_sizes(n**exponent, share, split)
        return sizes.controls >= min_controls and sizes.treated >= min_treated

    sizes = arm_sizes(n**gamma, share, split)
    if is_large_enough(gamma):
        if not pooled:
            return ByArm(sizes.controls, sizes.treated)
        if split == "floor":  # a pooled resample is not split, so it loses no unit to the floors
            sizes = arm_sizes(n**gamma, share, "remainder")
        return Pooled(sizes.controls + sizes.treated)

    higher_gammas = (percent / 100 for percent in range(int(gamma * 100), 101))
    enough = next(filter(is_large_enough, higher_gammas), None)
    remedy = f"Use gamma={enough:g} or higher." if enough else "No gamma will do."
    if sizes.controls < min_controls:
        shortage = _describe_shortage(sizes.controls, "control")
    else:
        shortage = _describe_shortage(sizes.treated, "treated")
    raise Unworkable(
        "small-resample",
        f"gamma={gamma:g} leaves {shortage} in the resample: M = {sum(sizes)}, and {share:.1%} of "
        f"the {n:,} units are treated. {remedy}",
    )


def _describe_shortage(count: int, arm: str) -> str:
    return f"only {count} {arm} unit" if count else f"no {arm} unit"


def resampled_fraction(case: Case, sample: Sample, scheme: Stratified) -> float:
    """Return M1/N1 for the ATT, M0/N0 for the ATC, and otherwise M/N.

    This is the factor f that turns the variance of a resample's estimate into that of the sample's.
    """
    if scheme.n_drawn_controls is None or case.estimator.target in ("ate", "ato"):
        return scheme.size / sample.n
    if case.estimator.target == "atc":
        return scheme.n_drawn_controls / sample.n_control
    return (scheme.size - scheme.n_drawn_controls) / sample.n_treated
