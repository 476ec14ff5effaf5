"""What a user's own DGP, estimator or method is written with. See docs/own-code.md."""

from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting, Theory
from matchboot.dgps.base import Dgp, SimulatedDgp
from matchboot.matching.base import Estimator, Fit
from matchboot.variance.base import Case, Method, Variance

__all__ = [
    "Case",
    "Dgp",
    "Estimator",
    "Fit",
    "Method",
    "Sample",
    "Setting",
    "SimulatedDgp",
    "Theory",
    "Unworkable",
    "Variance",
]
