"""Matching without replacement.

This module declares the estimator. Its parameters are in ``pairs_options.py``, and the matched sets
are formed in ``pairs_fit.py``.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from matchboot.core import limits
from matchboot.core.errors import Unworkable
from matchboot.core.labels import format_label, parse_label
from matchboot.core.sample import Sample, Setting
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities
from matchboot.estimators.pairs_fit import ControlPool, PairsFit
from matchboot.estimators.pairs_options import PairsOptions
from matchboot.estimators.pairs_unmatched import why_no_pair
from matchboot.estimators.situation import Situation
from matchboot.matching.calipers import parse_calipers
from matchboot.matching.strata import why_no_shared_stratum


class Pairs(PairsOptions):
    """Pairs, or sets, matched without replacement on a score or the covariates; for the ATT."""

    name: ClassVar[str] = "pairs"

    @property
    def __capabilities__(self) -> Capabilities:
        assumes = "the pairs are close"
        if self.distance != "mahalanobis":
            assumes = f"{LOGIT_HOLDS}, and {assumes}"
        exact_columns = self.exact or ()
        caliper_columns = tuple(parse_calipers(self.caliper).columns)
        return Capabilities(
            provides={"se", "matches", "pairs", "score"},
            columns=exact_columns + caliper_columns,
            assumes=assumes,
            # Refitting the score on each resample would make the intervals far too wide.
            methods=("paired", "separate(refit=false)"),
            audit_methods=("paired", "treatment(resamples=200)", "separate(resamples=200)"),
        )

    @property
    def __revision_on_files__(self) -> int:
        """Revision 1 treats equal logits as tied. In revision 0, rounding errors ordered them."""
        return 1 if self.distance == "logit" else 0

    @property
    def __exact__(self) -> tuple[str, ...]:
        return self.exact or ()

    @property
    def __uses_row_order__(self) -> bool:
        return self.algorithm == "greedy" and self.order == "data"

    @property
    def __printed_label__(self) -> str:
        """Greedy pairs always show their order, since a study has another default for it."""
        if self.algorithm == "optimal":
            return self.label
        name, parameters = parse_label(self.label)
        return format_label(name, parameters | {"order": self.order})

    @classmethod
    def __real_data_defaults__(
        cls, given: Mapping[str, Any], *, outcome_is_binary: bool
    ) -> dict[str, Any]:
        """Visit the largest score first, so that sorting the file cannot change the answer."""
        if given.get("algorithm") == "optimal":
            return {}
        return {"order": "largest"}

    def __lineup__(self, situation: Situation) -> tuple[Estimator, list[Estimator]]:
        """A given score that is not a probability has no logit, so match on the score itself."""
        if self.distance == "logit" and situation.score_is_index:
            return self.model_copy(update={"distance": "probability"}), []
        return self, []

    def without_effect(self) -> tuple[str, ...]:
        if self.algorithm == "optimal":
            return "order", "tolerance"
        return ("tolerance",) if self.distance == "mahalanobis" else ()

    def check(self, setting: Setting) -> None:
        super().check(setting)
        if self.ratio * setting.n > limits.VALUES:
            raise Unworkable(
                "too-large", f"ratio={self.ratio} is too many for {setting.n:,} units. Lower it."
            )
        if self.algorithm == "optimal" and self.distance == "mahalanobis":
            raise Unworkable(
                "not-applicable", "Optimal matching is on the score only. Use algorithm=greedy."
            )
        if self.algorithm == "optimal" and self.caliper is not None:
            raise Unworkable(
                "not-applicable",
                "Optimal matching pairs every treated unit, so it takes no caliper. "
                "Use algorithm=greedy, or caliper=none.",
            )

    def __why_no_match__(self, sample: Sample) -> str:
        reason = why_no_shared_stratum(sample, self.exact or ())
        if reason:
            return reason
        pool = ControlPool(self, sample)
        treated, controls = pool.arms
        return why_no_pair(self, treated, controls, pool.sd)

    def fit_as_given(
        self, sample: Sample, rng: np.random.Generator, shared: SharedWork
    ) -> PairsFit:
        return PairsFit(self, sample, rng)
