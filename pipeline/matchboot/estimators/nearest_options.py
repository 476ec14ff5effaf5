"""The parameters of ``nearest``."""

import math
import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from matchboot.core import limits
from matchboot.core.arms import POOLS
from matchboot.core.labels import canonical
from matchboot.core.sample import Estimand, Sample
from matchboot.estimators.modelled import Modelled
from matchboot.matching.match_sets import MatchRule
from matchboot.matching.space import Metric
from matchboot.matching.strata import Exact
from matchboot.models.correction import Correction

NeighborCount = Annotated[int, Field(ge=1, le=limits.NEIGHBORS)]
_MOST_AUTO, _MOST_LINKS = 8, 1_000_000  # beyond these, neighbours cost more time than they gain
_Power = Annotated[
    str, Field(pattern=r"^n\^0\.\d*[1-9]$", description='a power of N below 1, such as "n^0.4"')
]


def _spelled(given: object) -> object:
    """Write a power of N in one way, so that it has one label."""
    found = (
        re.fullmatch(r"\s*[nN]\s*\^\s*0?\.(\d+?)0*\s*", given) if isinstance(given, str) else None
    )
    return f"n^0.{found[1]}" if found else given


class NearestOptions(Modelled):
    """What a fit of ``nearest`` needs to know of its estimator."""

    estimand: Estimand = "att"
    neighbors: Annotated[NeighborCount | Literal["auto"] | _Power, BeforeValidator(_spelled)] = 1
    metric: Metric = "inverse-variance"
    correction: Correction = "none"
    exact: Exact = None
    caliper: Annotated[float, Field(gt=0)] | None = None
    bounded: bool = False  # whether a corrected risk is held within 0 to 1

    @field_validator("caliper", mode="before")
    @classmethod
    def _one_number(cls, caliper: object) -> object:
        if isinstance(caliper, dict) or (isinstance(caliper, str) and ":" in caliper):
            raise ValueError("nearest takes a caliper on its metric. One on a column is for pairs.")
        return caliper

    def neighbors_for(self, controls: int, treated: int) -> int:
        """Return the number of neighbours. A rule looks only at the sizes of the arms."""
        if isinstance(self.neighbors, int):
            return self.neighbors
        n, pool = controls + treated, min((controls, treated)[arm] for arm in self.pools)
        if self.neighbors == "auto":
            return max(1, min(round(float(pool**0.25)), _MOST_AUTO, _MOST_LINKS // n))
        return math.ceil(float(canonical(n ** float(self.neighbors.removeprefix("n^")))))

    def rule(self, sample: Sample) -> MatchRule:
        """Return who is matched with whom."""
        count = self.neighbors_for(sample.n_control, sample.n_treated)
        return MatchRule(self.estimand, count, self.metric, self.exact or (), self.caliper)

    @property
    def pools(self) -> tuple[int, ...]:
        """The arms that supply matches: 0 for the controls, 1 for the treated."""
        return POOLS[self.estimand]

    @property
    def is_textbook(self) -> bool:
        """Whether every unit takes the one neighbour that is nearest on the covariates."""
        free = self.exact is None and self.caliper is None
        return free and self.neighbors == 1 and self.metric != "propensity"

    @property
    def is_fitted(self) -> bool:
        """Whether the correction has slopes that come from the sample."""
        return self.correction in ("linear", "matched-linear", "series", "learned")
