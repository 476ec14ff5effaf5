"""What an estimator is told about a call of ``estimate``, so that it can complete its defaults."""

from collections.abc import Set
from typing import NamedTuple

from matchboot.estimators.capabilities import Capability


class Situation(NamedTuple):
    """The facts of one call that bear on an estimator's defaults for real data."""

    is_named: bool  # True if the user named this estimator, and False if it is the default
    given: Set[str]  # the parameters that the user gave
    has_methods: bool  # whether the user named any methods
    needs: Set[Capability]  # what those methods need of the estimator
    score_is_index: bool  # whether a given score is an index, such as a logit, and no probability
    is_simple: bool  # whether there is one covariate, with no clusters and no terms to adjust for
