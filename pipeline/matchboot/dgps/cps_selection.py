"""Real earnings, with a fake treatment that goes to people like those of a training programme.

The rows are from the Current Population Survey (CPS). The programme is the National Supported Work
demonstration (NSW).
"""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import DataDgp, Effect
from matchboot.dgps.selection import assign

# The slopes are those of a logit of the NSW's treated against the CPS.
_SLOPES = {
    "age": -0.003778,
    "educ": 0.03458,
    "black": 4.207,
    "hisp": 1.794,
    "marr": -0.9899,
    "nodegree": 1.036,
    "re74": -2.925e-05,
    "re75": -2.118e-04,
}
_INTERCEPT = -2.832  # With this intercept, 5% of the CPS are treated.
_CPS_ROWS = 15_992


class CpsSelection(DataDgp):
    """Rows of the CPS, 5% of them treated by their likeness to the NSW's. Needs causaldata.

    The ``n`` rows are drawn without replacement. With the intercept and the slopes above::

        logit P(W = 1) = intercept + slopes . x
        Y = (the real earnings in 1978) + effect W
    """

    name: ClassVar[str] = "cps-selection"
    unlabelled: ClassVar[frozenset[str]] = DataDgp.unlabelled | {"n"}

    data: str = "causaldata:cps_mixtape"
    outcome: Literal["re78"] = "re78"
    covariates: Annotated[tuple[str, ...], Field(min_length=1)] = tuple(_SLOPES)
    n: Annotated[int, Field(ge=2, le=_CPS_ROWS)] = 1000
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
        rows = rng.choice(self._table.n, self.n, replace=False)
        people = self._table.take(rows)
        slopes = np.array(list(_SLOPES.values()))
        treatment = assign(_INTERCEPT + people.covariates @ slopes, rng)
        return Sample(
            people.outcome + self.effect * treatment,
            treatment,
            people.covariates,
            truth=self.effect,
            effects=np.full(self.n, self.effect),
            names=people.names,
        )
