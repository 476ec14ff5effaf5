"""The parameters of ``balancing``, which docs/methods.md describes.

They are apart from the estimator so that its fit can use them without a circular import.
"""

from matchboot.core.sample import Target
from matchboot.estimators.modelled import Modelled
from matchboot.matching.strata import Exact


class BalancingOptions(Modelled):
    """What a fit of ``balancing`` needs to know of its estimator."""

    estimand: Target = "att"
    exact: Exact = None
    blind: bool = False  # whether the prior is fixed, so that the weights depend on no outcome
