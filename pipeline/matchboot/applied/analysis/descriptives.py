"""What a result gives beside its intervals: the arms' risks, and the crude effect."""

from typing import ClassVar

import numpy as np

from matchboot.applied.analysis.design_checks import units_in_use
from matchboot.applied.analysis.lines import lines_of
from matchboot.applied.record import Line, Risk
from matchboot.applied.spec import EffectScale
from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.follow_up import KNOWN, observed
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.arm_means import ArmMeans
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capabilities
from matchboot.estimators.modelled import Modelled
from matchboot.estimators.ratio import arm_means, is_risk
from matchboot.inference.plug_in import PlugIn


class _Crude(Modelled):
    """The difference of the arms' plain means."""

    name: ClassVar[str] = "crude"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(provides={"se", "influence", "smooth"})

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        return ArmMeans(self, sample)


def crude_line(sample: Sample, level: float, scale: EffectScale) -> Line | None:
    """Compare the arms with no adjustment, if that is possible: a risk of 0 has no ratio."""
    try:
        fit = ArmMeans(_Crude(), sample)
        crude = lines_of(fit, _Crude.name, [PlugIn()], level=level, seed=0, scale=scale)
    except Unworkable:
        return None
    return crude.lines[0]


def sd_within_arms(sample: Sample) -> float:
    """Return the SD of the known outcomes about their arms' means."""
    is_known = sample.extras.get(KNOWN, True)
    squares = 0.0
    count = 0
    for arm in (0, 1):
        outcomes = observed(sample)[(sample.treatment == arm) & is_known]
        if len(outcomes):
            squares += len(outcomes) * outcomes.var()
            count += len(outcomes)
    return float(np.sqrt(squares / max(count - 2, 1)))


def arm_risks(fit: Fit, weights: Floats | None) -> dict[str, Risk] | None:
    """Return each arm's estimated risk, and its events among the units whose weight is not 0."""
    means = arm_means(fit)
    if means is None:
        return None
    sample = fit.sample
    in_use = units_in_use(sample, weights)
    risks = {}
    for arm in (1, 0):
        risk = float(means[arm])
        if is_risk(risk):  # undo what rounding does to a risk of 0 or 1
            risk = min(max(risk, 0.0), 1.0)
        outcomes = observed(sample)[in_use & (sample.treatment == arm)]
        risks[ARMS[arm]] = Risk(risk, events=int(outcomes.sum()), units=len(outcomes))
    return risks
