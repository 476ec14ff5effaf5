"""What a user's own DGP, estimator or method is written with. See docs/own-code.md."""

from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Setting, Theory
from matchboot.dgps.base import Dgp, SimulatedDgp
from matchboot.matching.base import Estimator, Fit
from matchboot.matching.capabilities import Capabilities
from matchboot.study.conformance import check_estimator, check_method
from matchboot.variance.base import Case, Method, Requirements, Variance

__all__ = [
    "Capabilities",
    "Case",
    "Dgp",
    "Estimator",
    "Fit",
    "Method",
    "Requirements",
    "Sample",
    "Setting",
    "SimulatedDgp",
    "Theory",
    "Unworkable",
    "Variance",
    "check_estimator",
    "check_method",
]
