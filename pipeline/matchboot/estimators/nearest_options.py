"""The parameters of ``nearest``, which docs/methods.md describes.

They are apart from the estimator so that its fit can use them without a circular import.
"""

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

# Beyond these limits, further neighbours under ``neighbors="auto"`` cost more time than they gain.
_MOST_AUTO_NEIGHBORS = 8
_MOST_AUTO_LINKS = 1_000_000  # the units times the neighbours

NeighborCount = Annotated[int, Field(ge=1, le=limits.NEIGHBORS)]
_PowerOfN = Annotated[
    str, Field(pattern=r"^n\^0\.\d*[1-9]$", description='a power of N below 1, such as "n^0.4"')
]


def _normalize_power(neighbors: object) -> object:
    """Rewrite a power such as "N ^ .40" as "n^0.4", so that each power has one label."""
    if not isinstance(neighbors, str):
        return neighbors
    power = re.fullmatch(r"\s*[nN]\s*\^\s*0?\.(?P<decimals>\d+?)0*\s*", neighbors)
    if power is None:
        return neighbors
    return f"n^0.{power['decimals']}"


class NearestOptions(Modelled):
    """What a fit of ``nearest`` needs to know of its estimator."""

    estimand: Estimand = "att"
    neighbors: Annotated[
        NeighborCount | Literal["auto"] | _PowerOfN, BeforeValidator(_normalize_power)
    ] = 1
    metric: Metric = "inverse-variance"
    correction: Correction = "none"
    exact: Exact = None
    caliper: Annotated[float, Field(gt=0)] | None = None
    bounded: bool = False  # whether a corrected risk is kept between the outcome's two values

    @field_validator("caliper", mode="before")
    @classmethod
    def _refuse_column_caliper(cls, caliper: object) -> object:
        if isinstance(caliper, dict) or (isinstance(caliper, str) and ":" in caliper):
            raise ValueError("nearest takes a caliper on its metric. One on a column is for pairs.")
        return caliper

    def neighbors_for(self, controls: int, treated: int) -> int:
        """Return the number of neighbours for a sample with these arm sizes.

        "auto" is the fourth root of the size of the smallest arm that supplies matches, rounded,
        and capped by the two limits above. A power such as "n^0.4" is that power of the sample's
        size, rounded up.
        """
        if isinstance(self.neighbors, int):
            return self.neighbors
        n = controls + treated
        if self.neighbors == "auto":
            fourth_root = round(float(self.smallest_pool(controls, treated) ** 0.25))
            return max(1, min(fourth_root, _MOST_AUTO_NEIGHBORS, _MOST_AUTO_LINKS // n))
        exponent = float(self.neighbors.removeprefix("n^"))
        # ``canonical`` keeps a rounding error from lifting a whole number to the next one.
        return math.ceil(float(canonical(n**exponent)))

    def rule(self, sample: Sample) -> MatchRule:
        """Return the parameters that decide who is matched with whom in this sample."""
        neighbors = self.neighbors_for(sample.n_control, sample.n_treated)
        return MatchRule(self.estimand, neighbors, self.metric, self.exact or (), self.caliper)

    @property
    def pools(self) -> tuple[int, ...]:
        """The arms that supply matches: 0 for the controls, 1 for the treated."""
        return POOLS[self.estimand]

    def smallest_pool(self, controls: int, treated: int) -> int:
        """Return the size of the smallest arm that supplies matches, given both arms' sizes."""
        arm_sizes = (controls, treated)
        return min(arm_sizes[pool] for pool in self.pools)

    @property
    def is_plain_one_neighbor(self) -> bool:
        """Whether every unit takes the one neighbour that is nearest on the covariates."""
        is_unrestricted = self.exact is None and self.caliper is None
        return is_unrestricted and self.neighbors == 1 and self.metric != "propensity"

    @property
    def has_fitted_correction(self) -> bool:
        """Whether the correction has slopes that come from the sample."""
        return self.correction in ("linear", "matched-linear", "series", "learned")
