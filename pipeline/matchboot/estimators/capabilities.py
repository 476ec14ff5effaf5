"""What an estimator declares about itself.

``Capabilities`` says what an estimator's fits provide, and a variance method states what it needs
in the same words. Other code asks for these, and never for an estimator's class. So a new estimator
works with every method whose needs it meets.
"""

from collections.abc import Set
from dataclasses import dataclass
from typing import Literal

from matchboot.core.sample import Sample

Capability = Literal[
    "se",  # The fits may have ``se``.
    "clustered-se",  # The fits' ``se`` already allows for any clusters in the sample.
    "influence",  # The fits have ``influence``.
    "matches",  # The fits have ``matches()``, and ``weights()`` counts each use as a match.
    "pairs",  # The fits have ``differences``, whose mean is the estimate.
    "score",  # The fits have the propensity ``score``, which is ``Sample.score`` if that is given.
    "smooth",  # The estimate is a smooth function of means, so the ordinary bootstrap is valid.
    "regression",  # The estimator regresses the outcome on its ``adjust`` terms, with no matching.
    "neighbors",  # The estimator matches with replacement, and its fits are those of ``nearest``.
    "one-neighbor",  # As "neighbors", with one neighbour and no score, caliper or exact stratum.
    "learned",  # The fits rest on the learned model, and have a ``weighted_estimate``.
]
SamplingFeature = Literal["clusters", "weights"]
"""The fields of a ``Sample`` that an estimator or method may be unable to honour."""

LOGIT_HOLDS = "the treatment's logit is linear in the covariates"
"""What an estimator ``assumes`` of a score that it fits."""

LEARNABLE = "the outcome's mean can be learned from these data"
"""What an estimator ``assumes`` if it rests on the learned model."""

CAPABILITY_DESCRIPTIONS: dict[Capability, str] = {
    "se": "an estimator that gives its own standard error",
    "clustered-se": "an estimator whose standard error allows for clusters",
    "influence": "an estimator with influence values, such as nearest or aipw",
    "matches": "a matching estimator",
    "pairs": "the pairs estimator",
    "score": "an estimator that declares a propensity score",
    "smooth": "a smooth estimator, such as aipw",
    "regression": "regression or aipw",
    "neighbors": "the nearest estimator",
    "one-neighbor": "the nearest estimator with one neighbour",
    "learned": "balancing or nearest(correction=learned)",
}
"""How an error message names the estimators that have each capability."""


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """An estimator's declaration. The defaults are those of an estimator that declares nothing.

    Attributes
    ----------
    provides : set of str
        What its fits give to the methods.
    accepts : set of str
        Which of "clusters" and "weights" its estimate allows for, or need not allow for.
    methods, audit_methods : tuple of labels
        What ``estimate`` and ``audit`` try by default.
    assumes : str, optional
        What must hold for it to be unbiased, beyond that no confounder is missing.
    correction : str, optional
        Its bias correction, if it is a matching estimator that can have one.
    columns : tuple of str
        Columns of a data file that it needs in ``Sample.groups``.
    """

    provides: Set[Capability] = frozenset({"se", "clustered-se"})
    accepts: Set[SamplingFeature] = frozenset({"clusters", "weights"})
    methods: tuple[str, ...] = ("plug-in", "efron")
    audit_methods: tuple[str, ...] = ("plug-in", "efron(resamples=200)")
    assumes: str | None = None
    correction: str | None = None
    columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _check_names("provides", self.provides, allowed=list(CAPABILITY_DESCRIPTIONS))
        _check_names("accepts", self.accepts, allowed=["clusters", "weights"])

    @property
    def has_regression(self) -> bool:
        """Whether the bias correction has slopes that come from the sample."""
        return self.correction not in (None, "none", "constant", "oracle")

    @property
    def models_outcome(self) -> bool:
        """Whether a model of the outcome has a part in the estimate, or in its weights."""
        return self.has_regression or bool({"regression", "learned"} & set(self.provides))

    def assumption_on(self, sample: Sample) -> str | None:
        """Return what it ``assumes``, reworded if the sample has its own score or model terms."""
        assumption = self.assumes
        if assumption is None:
            return None
        if sample.score is not None:
            assumption = assumption.replace(LOGIT_HOLDS, "the given score is right")
        distance_terms = sample.terms("distance").names
        score_terms = sample.terms("score").names
        if score_terms != distance_terms or sample.terms("correction").names != distance_terms:
            assumption = assumption.replace("in the covariates", "in its model's terms")
        return assumption


def _check_names(field: str, names: Set[str] | str, *, allowed: list[str]) -> None:
    """Refuse an unknown name, or a single name that was not put in a set."""
    if isinstance(names, str) or not all(name in allowed for name in names):
        raise ValueError(f"{field} = {names!r} is not valid. Give a set of {allowed}.")
