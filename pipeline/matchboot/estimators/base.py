"""The base class of estimators, and the ``Fit`` that an estimator hands to the variance methods.

The hooks of an estimator have names like ``__capabilities__``, because any name without a leading
underscore may be one of a user's parameters. Through such hooks an estimator also completes its own
defaults for real data, and its fit gives its own diagnostics and its sentence for a methods
paragraph. So the package ``applied`` never needs to compare an estimator's name.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, get_args

import numpy as np

from matchboot.core.arms import ARMS, averaged_over, averaging_weights
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.component import Component
from matchboot.core.diagnostics import Diagnostic, note, texts_of, warning
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import Intervals
from matchboot.core.sample import Sample, Setting, Target
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.capabilities import Capabilities
from matchboot.estimators.situation import Situation
from matchboot.resampling.given import GivenResamples
from matchboot.resampling.repeat import ResampleRequest, repeat

if TYPE_CHECKING:
    from matchboot.models.learned.error import WeightedEstimate


class Matches(NamedTuple):
    """The links between units and their matches. Each array has an entry for each link.

    ``unit`` and ``match`` are rows of the sample. ``weight`` is one over the number of the unit's
    matches. Under survey weights it is multiplied by the match's ratio, which
    ``matching/survey.py`` defines.
    """

    unit: Ints
    match: Ints
    weight: Floats


_DEFAULT_CAPABILITIES = Capabilities()


class Estimator(Component):
    """Turns a sample into a ``Fit``. One with a choice of estimand has a field of that name."""

    kind: ClassVar[str] = "estimator"

    @property
    def __capabilities__(self) -> Capabilities:
        """What it provides and accepts, and its default methods."""
        return _DEFAULT_CAPABILITIES

    @property
    def __revision_on_files__(self) -> int:
        """A second ``revision``, counted from 0, for changes that matter only on real data.

        Raising it makes stored rows stale only if their DGP is built on a data file.
        """
        return 0

    @property
    def target(self) -> Target:
        """The estimand."""
        estimand: Target = getattr(self, "estimand", "att")
        return estimand

    @property
    def fewest_units(self) -> tuple[int, int]:
        """The fewest controls and treated with which it gives an estimate."""
        return 1, 1

    def check(self, setting: Setting) -> None:
        """Raise ``Unworkable`` if no sample of this setting can be fitted."""
        if self.target not in get_args(Target):
            raise Unworkable(
                "not-applicable", f"estimand = {self.target!r} is not valid. Give att, atc or ate."
            )
        if setting.arms is not None:
            controls, treated = setting.arms
            self.check_arms(controls, treated)

    def check_arms(self, controls: int, treated: int) -> None:
        """Raise ``Unworkable`` if an arm is too small."""
        for arm, size, fewest in zip(ARMS, (controls, treated), self.fewest_units, strict=True):
            if size >= fewest:
                continue
            message = (
                f"{self.label} needs at least {fewest:,} in the {arm} arm, which has {size:,}."
            )
            if size > 0:
                message += " Ask for fewer neighbors."
            raise Unworkable("small-arm", message)

    @abstractmethod
    def fit(self, sample: Sample, rng: np.random.Generator) -> "Fit":
        """Estimate the effect, or raise ``Unworkable``."""

    def __why_no_match__(self, sample: Sample) -> str | None:
        """Say why no unit of a sample finds a match, and what it would take."""
        return None

    def __fit_sharing__(
        self, sample: Sample, rng: np.random.Generator, shared: SharedWork
    ) -> "Fit":
        """Like ``fit``, but free to reuse the work that other estimators did on this sample."""
        return self.fit(sample, rng)

    def __fit_again__(self, resample: Sample, rng: np.random.Generator) -> "Fit":
        """Like ``fit``, for a resample of a fit's sample, which must not be trimmed again."""
        return self.fit(resample, rng)

    @property
    def __exact__(self) -> tuple[str, ...]:
        """The columns on which it matches exactly."""
        return ()

    @property
    def __uses_row_order__(self) -> bool:
        """Whether it was asked to visit the units in the order of the data's rows."""
        return False

    @property
    def __printed_label__(self) -> str:
        """The label that ``estimate`` prints. It must give this estimator there and in a study."""
        return self.label

    @classmethod
    def __real_data_defaults__(
        cls, given: Mapping[str, Any], *, outcome_is_binary: bool
    ) -> dict[str, Any]:
        """Return the parameters whose default in ``estimate`` and ``audit`` is not a study's.

        ``given`` holds the parameters that the user wrote in the estimator's label.
        """
        return {}

    def __lineup__(self, situation: Situation) -> "tuple[Estimator, list[Estimator]]":
        """Return the main estimator of ``estimate``, and the candidates to show beside it.

        Only the first candidate that the sample is large enough for is shown.
        """
        return self, []

    def __without_outcome__(self) -> "Estimator | None":
        """Return an estimator that gives the same weights without an outcome, if there is one.

        ``balance`` uses that estimator, since it judges a design before any outcome is seen.
        """
        return self

    def __for_overlap__(self) -> "Estimator | None":
        """Return the same estimator for the ATO, if it has one.

        Where the overlap is thin, ``estimate`` gives that effect as a second answer.
        """
        return None


class Fit:
    """An estimator applied to one sample.

    Give ``weights`` if the estimate is the difference of the arms' means under them. Balance,
    matched data and ratios then follow.

    Attributes
    ----------
    sample : Sample
    estimate : float
    matched : boolean array of length N
        The units that the estimate averages over.
    n_matched, n_dropped : int
        Their number, and the number that the estimand asks for but that found no match.
    se : float or None
        The estimator's own standard error; by default the root of the sum of squared ``influence``.
    influence : array of length N, or None
        Each row's term in the linear form of the estimate, centred so that they sum to 0.
    score : array of length N, or None
        The propensity score that the estimator used.
    """

    score: Floats | None = None
    weighted_estimate: "WeightedEstimate | None" = None  # if the estimator provides "learned"
    _weights: Floats | None = None
    # The details and the intervals, if a user's function returned them in a dict.
    _returned: tuple[Any, Intervals | None] = (None, None)
    # Whether ``sample`` may differ from the one that the estimator was given: it may be trimmed, or
    # hold the transformed outcome that ``ratio.py`` uses for a risk ratio or an odds ratio.
    has_prepared_sample = False

    def __init__(
        self,
        estimator: Estimator,
        sample: Sample,
        estimate: float,
        matched: Bools | None = None,
        *,
        se: float | None = None,
        influence: Floats | None = None,
        weights: Floats | None = None,
    ) -> None:
        self.estimator = estimator
        self.sample = sample
        self.estimate = estimate
        self._weights = weights
        target = estimator.target
        self.matched = averaged_over(sample, target) if matched is None else matched
        self.n_matched = int(np.count_nonzero(self.matched))
        self.n_dropped = _n_in_estimand(sample, target) - self.n_matched
        # A value that is passed takes the place of the cached property of the same name.
        if se is not None:
            self.se = se
        if influence is not None:
            self.influence = influence

    @cached_property
    def influence(self) -> Floats | None:
        return None

    @cached_property
    def se(self) -> float | None:
        return None if self.influence is None else float(np.linalg.norm(self.influence))

    def weights(self) -> Floats | None:
        """Return each row's weight in the matched or reweighted sample, if there is one."""
        return self._weights

    def implied_weights(self) -> Floats | None:
        """Return the weights of the outcomes themselves, if the estimate is linear in them.

        Each arm's weights add up to 1, and the difference of the arms' weighted sums is the
        estimate. They differ from ``weights`` where a regression has a part, and may be negative.
        """
        weights = self.weights()
        adjusted = self.adjusted_outcome()
        if weights is None or adjusted is None or not np.array_equal(adjusted, self.sample.outcome):
            return None
        arms = self.sample.treatment.astype(np.int64)
        return np.asarray(weights / np.bincount(arms, weights)[arms])

    def population_weights(self) -> Floats:
        """Return each row's weight in the population whose effect is estimated."""
        return averaging_weights(self.sample, self.matched)

    def set_weights(self) -> Floats:
        """Return the weight of the matched set that each row heads, if there are ``matches``."""
        return self.population_weights()

    def matches(self) -> Matches | None:
        """Return every link, if the estimator has matches."""
        return None

    def adjusted_outcome(self) -> Floats | None:
        """Return outcomes whose mean in each arm, under ``weights``, is its estimated mean."""
        return None if self._weights is None else self.sample.outcome

    def with_outcome(self, sample: Sample, rng: np.random.Generator) -> "Fit":
        """Return this fit for a sample that differs only in its outcome, with the same weights.

        ``rng`` starts as the one that the estimator was first given.
        """
        return self.on_resample(sample, np.arange(sample.n), rng)

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> "Fit":
        """Return this fit for a sample in which each arm's outcome is shifted and stretched."""
        return self.on_resample(sample, np.arange(sample.n), np.random.default_rng(0))

    def reestimate(
        self, rows: Any, *, se: bool = False, rng: np.random.Generator | None = None
    ) -> Any:
        """Return the estimate on each resample, NaN where there is none.

        Parameters
        ----------
        rows : 2-D integer array, or list of 1-D integer arrays
            The resamples, as the sample's row numbers from 0, in any order and of any lengths.
        se : bool
            Return a pair of arrays: the estimates, and the estimator's own SE on each resample.
        rng : Generator, optional
            For an estimator that draws random numbers. By default they follow from ``rows``.
        """
        resamples = GivenResamples(rows)
        if rng is None:
            rng = np.random.default_rng([resamples.checksum, abs(hash(float(self.estimate)))])
        repeats = repeat(self, ResampleRequest(resamples, se=se), resamples.count, rng)
        if se:
            return repeats.estimates, repeats.ses
        return repeats.estimates

    @property
    def order(self) -> Ints:
        """The sample's rows, controls first. Resamples are drawn as positions in this array."""
        return np.argsort(self.sample.treatment, kind="stable")

    def influence_in_order(self) -> Floats:
        """Return ``influence`` for the units in ``order``."""
        return np.asarray(self.influence).take(self.order)

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "Fit":
        """Repeat the estimator on a resample, which holds these rows of the sample.

        This defines what every fast path must reproduce. Override it to keep something fixed.
        """
        return self.estimator.__fit_again__(resample, rng)

    @property
    def units_per_coefficient(self) -> float:
        """The units per coefficient of a linear bias correction, or infinity if there is none."""
        return np.inf

    def __details__(self) -> dict[str, float]:
        """Return what every method's ``details`` should say of this fit."""
        returned_details, _ = self._returned
        details = dict(returned_details or {})
        if self.n_dropped:
            details["dropped"] = self.n_dropped
        return details

    def __intervals__(self) -> Intervals | None:
        """Return the estimator's own intervals, if it gave any."""
        _, intervals = self._returned
        return intervals

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        """Yield a built-in's notes, warnings and failures about this fit."""
        yield from ()

    def __description__(self) -> Iterator[str]:
        """Yield what was done, for a methods paragraph: as clauses that start in lower case."""
        yield f"the estimate came from {self.estimator.label}"

    def remarks(self) -> Iterator[str]:
        """Yield what the fit did that its label does not show."""
        yield from texts_of(self.__diagnostics__(), "note")

    def doubts(self) -> Iterator[str]:
        """Yield what should give pause about this estimator on such data."""
        yield from texts_of(self.__diagnostics__(), "warning")

    def why_dropped(self) -> str:
        """Say why ``n_dropped`` units were left out, as in "Dropped 3 units that ..."."""
        return "the estimator left out"


def _n_in_estimand(sample: Sample, estimand: str) -> int:
    """Return the number of units that an estimand averages over if none is dropped."""
    if estimand == "att":
        return sample.n_treated
    if estimand == "atc":
        return sample.n_control
    return sample.n


def diagnostics_of(fit: Fit) -> list[Diagnostic]:
    """Return a fit's diagnostics.

    A user's subclass may override ``remarks`` or ``doubts``, which yield plain text. Each such text
    becomes a note or a warning.
    """
    diagnostics = list(fit.__diagnostics__())
    label = fit.estimator.label
    if type(fit).remarks is not Fit.remarks:
        diagnostics += [note("estimator-remark", text, subject=label) for text in fit.remarks()]
    if type(fit).doubts is not Fit.doubts:
        diagnostics += [warning("estimator-doubt", text, subject=label) for text in fit.doubts()]
    return diagnostics
