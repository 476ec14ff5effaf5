"""The clauses with which a methods paragraph describes matching by ``nearest``."""

from collections.abc import Iterator

from matchboot.core.citations import Cited
from matchboot.core.errors import listing
from matchboot.estimators.nearest_options import NearestOptions

_MATCHED_UNITS = {"att": "treated unit", "atc": "control", "ate": "unit"}
_METRICS = {
    "inverse-variance": "the distance between standardised covariates",
    "mahalanobis": "the Mahalanobis distance",
    "euclidean": "the Euclidean distance",
    "propensity": "the propensity score",
}
_CORRECTIONS = {
    "linear": Cited(
        "the remaining differences were corrected by a linear regression of the outcome (Abadie "
        "and Imbens 2011)",
        "Abadie and Imbens 2011",
    ),
    "matched-linear": Cited(
        "the remaining differences were corrected by a linear regression among the matches (Abadie "
        "and Imbens 2011)",
        "Abadie and Imbens 2011",
    ),
    "series": "the remaining differences were corrected by a series regression of the outcome",
    "learned": (
        "the remaining differences were corrected by a Gaussian-process regression of the outcome, "
        "whose prior was learned from both arms"
    ),
}


def describe(estimator: NearestOptions, neighbors: int) -> Iterator[str]:
    """Yield the clauses. ``neighbors`` is the number in use, which a rule may have set."""
    matches = "nearest neighbour" if estimator.neighbors == 1 else "nearest neighbours"
    phrases = [
        f"each {_MATCHED_UNITS[estimator.estimand]} was matched with replacement to its {matches} "
        "in the other arm",
        "ties included",
        f"on {_METRICS[estimator.metric]}",
    ]
    if estimator.exact:
        phrases.append(f"exactly on {listing(estimator.exact, most=None)}")
    if estimator.caliper is not None:
        phrases.append(f"within a caliper of {estimator.caliper:g}")
    yield ", ".join(phrases)

    if estimator.neighbors != 1:
        has_limits = estimator.exact or estimator.caliper is not None
        exception = ", where so many qualified" if has_limits else ""
        yield f"the number of neighbours was {neighbors}{exception}"
    if estimator.correction in _CORRECTIONS:
        yield _CORRECTIONS[estimator.correction]
    if estimator.correction == "learned" and estimator.exact:
        yield (
            "that regression gave each exact stratum a level of its own, and let the slopes "
            "differ between strata where the data showed that they do"
        )
