"""Real earnings, with a fake treatment that goes to people like those of a training programme."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import DataDgp, Effect
from matchboot.dgps.selection import assign

# The logit of the NSW's treated against the CPS, with an intercept that treats 5% of the CPS.
_INTERCEPT = -2.832
_SLOPES = {"age": -0.003778, "educ": 0.03458, "black": 4.207, "hisp": 1.794, "marr": -0.9899}
_SLOPES |= {"nodegree": 1.036, "re74": -2.925e-05, "re75": -2.118e-04}


class CpsSelection(DataDgp):
    """Rows of the CPS, 5% of them treated by their likeness to the NSW's. Needs causaldata."""

    name: ClassVar[str] = "cps-selection"
    unlabelled: ClassVar[frozenset[str]] = DataDgp.unlabelled | {"n"}

    data: str = "causaldata:cps_mixtape"
    outcome: Literal["re78"] = "re78"
    covariates: Annotated[tuple[str, ...], Field(min_length=1)] = tuple(_SLOPES)
    n: Annotated[int, Field(ge=2, le=15_992)] = 1000
    effect: Effect = 0

    @property
    def setting(self) -> Setting:
        if self._table.names != tuple(_SLOPES) or self.n > self._table.n:
            raise Unworkable(
                "not-applicable",
                f"cps-selection needs {self.n:,} rows of the columns {', '.join(_SLOPES)}. Leave "
                "out data and covariates.",
            )
        return Setting(self.n, dimension=len(_SLOPES), knows_means=False)

    def draw(self, rng: np.random.Generator) -> Sample:
        drawn = self._table.take(rng.choice(self._table.n, self.n, replace=False))
        treatment = assign(_INTERCEPT + drawn.covariates @ np.array([*_SLOPES.values()]), rng)
        outcome, effects = drawn.outcome + self.effect * treatment, np.full(self.n, self.effect)
        return Sample(outcome, treatment, drawn.covariates, self.effect, None, effects, drawn.names)
