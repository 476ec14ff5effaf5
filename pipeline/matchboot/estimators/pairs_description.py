"""The clauses with which a methods paragraph describes matching by ``pairs``."""

from collections.abc import Iterator

import numpy as np

from matchboot.core.errors import listing
from matchboot.estimators.pairs_options import PairsOptions
from matchboot.matching.calipers import parse_calipers

_DISTANCES = {
    "probability": "the propensity score",
    "logit": "the logit of the propensity score",
    "mahalanobis": "the Mahalanobis distance",
}
_ORDERS = {
    "largest": "from the largest score down",
    "data": "in the data's order",
    "random": "in random order",
}


def describe(estimator: PairsOptions, *, has_short_sets: bool) -> Iterator[str]:
    """Yield the clauses. A set is short if it has fewer controls than ``ratio`` asks for."""
    phrases = [f"treated units were matched 1:{estimator.ratio} without replacement"]
    if estimator.algorithm == "optimal":
        phrases.append("optimally")
    else:
        phrases.append(f"greedily {_ORDERS[estimator.order]}")
    phrases.append(f"on {_DISTANCES[estimator.distance]}")
    if estimator.exact:
        phrases.append(f"exactly on {listing(estimator.exact, most=None)}")

    widths = parse_calipers(estimator.caliper)
    if widths.score < np.inf:
        scale = "the score's logit" if estimator.distance == "logit" else "the score"
        phrases.append(f"within a caliper of {widths.score:g} SDs of {scale}")
    for column, width in widths.columns.items():
        phrases.append(f"within {width:g} in {column}")
    yield ", ".join(phrases)

    if has_short_sets:
        yield f"a unit that found fewer than {estimator.ratio} controls kept those"
