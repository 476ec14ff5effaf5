"""What all built-in estimators share: the terms of their models, trimming, and ratios.

These are done here once, before and after an estimator's ``fit_as_given``. An estimator therefore
only ever estimates a difference in means, on the sample that it is handed.
"""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

from matchboot.core import limits
from matchboot.core.arms import averaged_over
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.ratio import Scale, on_ratio_scale
from matchboot.models.terms import with_terms
from matchboot.models.trimming import within_trim

TermList = Annotated[tuple[str, ...], Field(min_length=1, max_length=limits.COVARIATES)]
Trim = Annotated[float, Field(gt=0, lt=0.5)]


class Modelled(Estimator):
    """An estimator that takes its columns from ``Sample.terms``, and gives each arm's mean.

    ``score_model`` lists the terms of the treatment's logit, and ``adjust`` those of the outcome's
    regression. ``trim`` keeps the units whose score lies from ``trim`` to 1 - ``trim``.
    ``effect_scale`` asks for the difference ("rd"), or for the logarithm of the risk ratio ("rr")
    or of the odds ratio ("or").
    """

    # The scale does not enter the seed, so a difference and a ratio see the same random draws.
    __unseeded__: ClassVar[frozenset[str]] = frozenset({"effect_scale"})

    score_model: TermList | None = None
    adjust: TermList | None = None
    trim: Trim | None = None
    effect_scale: Scale = "rd"

    @field_validator("score_model", "adjust", mode="before")
    @classmethod
    def _wrap_single_term(cls, terms: object) -> object:
        return (terms,) if isinstance(terms, str) else terms

    @abstractmethod
    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        """Estimate the difference in means. The sample is already trimmed, and has its terms."""

    def fit(self, sample: Sample, rng: np.random.Generator) -> Fit:
        return self._prepare_and_fit(sample, rng, SharedWork())

    def __fit_sharing__(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        if type(self).fit is not Modelled.fit:  # A subclass's own ``fit`` must not be bypassed.
            return self.fit(sample, rng)
        return self._prepare_and_fit(sample, rng, shared)

    def __fit_again__(self, resample: Sample, rng: np.random.Generator) -> Fit:
        return self.fit_as_given(resample, rng, SharedWork())

    def _prepare_and_fit(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        """Set the terms, trim, fit, and put the estimate on the scale that was asked for."""
        self.check_arms(sample.n_control, sample.n_treated)
        prepared = sample
        if self.score_model or self.adjust:
            prepared = with_terms(prepared, {"score": self.score_model, "correction": self.adjust})
        if self.trim is not None:
            is_kept, _ = within_trim(prepared, self.trim)
            prepared = prepared.take(np.flatnonzero(is_kept))
            self.check_arms(prepared.n_control, prepared.n_treated)
        if prepared is not sample:
            shared = SharedWork()  # Other estimators' work holds only for the unchanged sample.

        fit = self.fit_as_given(prepared, rng, shared)
        if self.effect_scale != "rd":
            fit = on_ratio_scale(fit, self.effect_scale)
        if prepared.n < sample.n:  # Trimmed units count as dropped.
            fit.n_dropped = int(averaged_over(sample, self.target).sum()) - fit.n_matched
        fit.has_prepared_sample = True
        return fit


def split_modelled_options(estimator: Estimator) -> tuple[Estimator, dict[str, Any]]:
    """Separate an estimator from the parameters that it inherits from ``Modelled``.

    Return a copy in which those parameters have their defaults, and the values that differed.
    """
    changed = {}
    defaults = {}
    if isinstance(estimator, Modelled):
        for key, field in Modelled.model_fields.items():
            value = getattr(estimator, key)
            if value != field.default:
                changed[key] = value
                defaults[key] = field.default
    return estimator.model_copy(update=defaults), changed
