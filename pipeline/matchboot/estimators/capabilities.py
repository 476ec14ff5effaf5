"""What an estimator declares about itself. Other code asks this, and never asks for its class."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Literal

from matchboot.core.sample import Sample

Capability = Literal[
    "se",  # its fits may have ``se``
    "clustered-se",  # which allows for any clusters
    "influence",  # they have ``influence``
    "matches",  # they have ``matches()``, and ``weights()`` counts uses as a match
    "pairs",  # they have ``differences``, whose mean is the estimate
    "score",  # they have the propensity ``score``, and use ``Sample.score`` if there is one
    "smooth",  # it is a smooth function of means, so that the ordinary bootstrap is valid
    "regression",  # it regresses the outcome on the correction's terms, and does not match
    "neighbors",  # it matches with replacement, and its fits are those of ``nearest``
    "one-neighbor",  # and each unit takes the single nearest, with no score, caliper or stratum
    "learned",  # and its correction is the learned one
]
Design = Literal["clusters", "weights"]
"""The fields of a ``Sample`` that an estimator or method may be unable to honour."""

LOGIT_HOLDS = "the treatment's logit is linear in the covariates"
"""What an estimator ``assumes`` of a score that it fits."""

DESCRIPTIONS: dict[Capability, str] = {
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
    "learned": "nearest(correction=learned)",
}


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
    accepts: Set[Design] = frozenset({"clusters", "weights"})
    methods: tuple[str, ...] = ("plug-in", "efron")
    audit_methods: tuple[str, ...] = ("plug-in", "efron(resamples=200)")
    assumes: str | None = None
    correction: str | None = None
    columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for key, known in (("provides", DESCRIPTIONS), ("accepts", ("clusters", "weights"))):
            given = getattr(self, key)
            if isinstance(given, str) or not all(item in known for item in given):
                raise ValueError(f"{key} = {given!r} is not valid. Give a set of {list(known)}.")

    @property
    def has_regression(self) -> bool:
        """Whether its correction has slopes that come from the sample."""
        return self.correction not in (None, "none", "constant", "oracle")

    @property
    def models_outcome(self) -> bool:
        """Whether a regression of the outcome has a part in the estimate."""
        return self.has_regression or "regression" in self.provides

    def assumption_on(self, sample: Sample) -> str | None:
        """Return what it ``assumes``, reworded if the sample has its own score or model terms."""
        assumption = self.assumes
        if assumption is None:
            return None
        if sample.score is not None:
            assumption = assumption.replace(LOGIT_HOLDS, "the given score is right")
        distance_terms = sample.terms("distance").names
        if not distance_terms == sample.terms("score").names == sample.terms("correction").names:
            assumption = assumption.replace("in the covariates", "in its model's terms")
        return assumption
