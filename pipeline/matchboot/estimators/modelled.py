"""What the built-in estimators share: terms of their own, trimming, and the scale of the effect."""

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
    """An estimator that takes its columns from ``Sample.terms``, and gives each arm's mean."""

    __unseeded__: ClassVar[frozenset[str]] = frozenset({"effect_scale"})

    score_model: TermList | None = None
    adjust: TermList | None = None
    trim: Trim | None = None
    effect_scale: Scale = "rd"

    @field_validator("score_model", "adjust", mode="before")
    @classmethod
    def _one_term(cls, terms: object) -> object:
        return (terms,) if isinstance(terms, str) else terms

    @abstractmethod
    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        """Estimate the difference on this very sample, with its terms."""

    def fit(self, sample: Sample, rng: np.random.Generator) -> Fit:
        return self._prepared_fit(sample, rng, SharedWork())

    def __fit_sharing__(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        if type(self).fit is not Modelled.fit:
            return self.fit(sample, rng)
        return self._prepared_fit(sample, rng, shared)

    def __fit_again__(self, resample: Sample, rng: np.random.Generator) -> Fit:
        return self.fit_as_given(resample, rng, SharedWork())

    def _prepared_fit(self, given: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        self.check_arms(given.n_control, given.n_treated)
        sample = given
        if self.score_model or self.adjust:
            sample = with_terms(sample, {"score": self.score_model, "correction": self.adjust})
        if self.trim is not None:
            sample = sample.take(np.flatnonzero(within_trim(sample, self.trim)[0]))
            self.check_arms(sample.n_control, sample.n_treated)
        fit = self.fit_as_given(sample, rng, shared if sample is given else SharedWork())
        if self.effect_scale != "rd":
            fit = on_ratio_scale(fit, self.effect_scale)
        if sample.n < given.n:
            fit.n_dropped = int(averaged_over(given, self.target).sum()) - fit.n_matched
        fit.is_on_own_sample = True
        return fit


def shared_options(estimator: Estimator) -> tuple[Estimator, dict[str, Any]]:
    """Return an estimator with the parameters of ``Modelled`` reset, and those that were set."""
    fields = Modelled.model_fields if isinstance(estimator, Modelled) else {}
    own = {k: v for k, field in fields.items() if (v := getattr(estimator, k)) != field.default}
    return estimator.model_copy(update={key: fields[key].default for key in own}), own
