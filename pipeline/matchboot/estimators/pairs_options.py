"""The parameters of ``pairs``."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from matchboot.core import limits
from matchboot.estimators.modelled import Modelled
from matchboot.matching.calipers import calipers, spelled
from matchboot.matching.pairing import AS_GIVEN, LARGEST, RANDOM, SMALLEST, Rule
from matchboot.matching.strata import Exact


class PairsOptions(Modelled):
    """What a fit of ``pairs`` needs to know of its estimator."""

    algorithm: Literal["greedy", "optimal"] = "greedy"
    caliper: Annotated[Annotated[float, Field(gt=0)] | str | None, BeforeValidator(spelled)] = None
    tolerance: Annotated[float, Field(ge=0)] = 0
    order: Literal["data", "largest", "random"] = "data"
    distance: Literal["probability", "logit", "mahalanobis"] = "probability"
    exact: Exact = None
    ratio: Annotated[int, Field(ge=1, le=limits.NEIGHBORS)] = 1

    @property
    def rule(self) -> Rule:
        """The parameters as the kernels take them."""
        visits = {"data": AS_GIVEN, "largest": LARGEST, "random": RANDOM}
        is_optimal = self.algorithm == "optimal"
        visit = SMALLEST if is_optimal else visits[self.order]
        return Rule(visit, calipers(self.caliper).score, float(self.tolerance), is_optimal or None)
