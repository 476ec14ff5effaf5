"""The true variance, as a yardstick for the methods that estimate it.

A DGP with a closed form gives the estimate's variance times the number of matched units.
docs/methods.md lists the closed forms under "DGPs".
"""

from typing import ClassVar

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.inference.base import Case, Method, Variance


class Exact(Method):
    """The DGP's closed-form variance, as a yardstick for coverage."""

    name: ClassVar[str] = "exact"
    needs_spread: ClassVar[bool] = False

    def check(self, case: Case) -> None:
        if case.theory.exact_variance is None:
            raise Unworkable(
                "no-closed-form",
                f"The variance of {case.estimator.label} has no known closed form on these data.",
            )

    def limit(self, case: Case) -> float | None:
        return case.theory.limit_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        assert case.theory.exact_variance is not None
        return Variance(case.theory.exact_variance / fit.n_matched)
