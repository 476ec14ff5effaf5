"""The parameters of ``pairs``, which docs/methods.md describes.

They are apart from the estimator so that its fit can use them without a circular import.
"""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from matchboot.core import limits
from matchboot.estimators.modelled import Modelled
from matchboot.matching.calipers import canonical_caliper, parse_calipers
from matchboot.matching.pairing import AS_GIVEN, LARGEST, RANDOM, SMALLEST, PairingRule
from matchboot.matching.strata import Exact

_GREEDY_ORDERS = {"data": AS_GIVEN, "largest": LARGEST, "random": RANDOM}


class PairsOptions(Modelled):
    """What a fit of ``pairs`` needs to know of its estimator."""

    algorithm: Literal["greedy", "optimal"] = "greedy"
    # A number is in SDs of the score, or of its logit under distance=logit. Text such as
    # "0.2, age:5" also sets calipers on columns, in each column's own units.
    caliper: Annotated[
        Annotated[float, Field(gt=0)] | str | None, BeforeValidator(canonical_caliper)
    ] = None
    # Controls count as tied if their squared distance, in SDs, is within this of the nearest.
    tolerance: Annotated[float, Field(ge=0)] = 0
    order: Literal["data", "largest", "random"] = "data"  # of the treated, in greedy matching
    distance: Literal["probability", "logit", "mahalanobis"] = "probability"
    exact: Exact = None
    ratio: Annotated[int, Field(ge=1, le=limits.NEIGHBORS)] = 1  # controls for each treated unit

    @property
    def rule(self) -> PairingRule:
        """The parameters in the form that the compiled kernels take."""
        caliper = parse_calipers(self.caliper).score
        tolerance = float(self.tolerance)
        if self.algorithm == "optimal":
            return PairingRule(SMALLEST, caliper, tolerance, is_optimal=True)
        # With None in place of False, numba does not compile the branch for optimal matching.
        return PairingRule(_GREEDY_ORDERS[self.order], caliper, tolerance, is_optimal=None)
