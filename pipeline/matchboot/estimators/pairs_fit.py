"""The matched sets of ``pairs`` on one sample, and the estimate that they give.

A matched set is one treated unit with its controls. Its difference d is the treated outcome less
the controls' mean. Over n sets, with s the treated units' survey weights scaled to the mean 1,

    estimate = mean(s d),    se^2 = sum((s (d - estimate))^2) / (n (n - 1)).
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from matchboot.compiled.random import new_stream
from matchboot.core.arms import averaging_weights
from matchboot.core.arrays import Floats, Ints
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.estimators import pairs_description, pairs_unmatched
from matchboot.estimators.base import Fit, Matches
from matchboot.estimators.pairs_options import PairsOptions
from matchboot.matching.calipers import parse_calipers
from matchboot.matching.gap_bias import check_gaps
from matchboot.matching.pairing import pair_on_score
from matchboot.matching.pairing_nearest import mahalanobis_coordinates, pair_on_mahalanobis
from matchboot.matching.pairing_sets import PairingArm, pair_sets, visiting_order
from matchboot.matching.space import build_space
from matchboot.matching.survey import stretch_by_ratios, weight_ratios
from matchboot.matching.unmatched import note_fewer_matches
from matchboot.models.logit import propensity

# Pairs are too far apart if their scores differ by more than this on average (Rubin 2001).
_LARGEST_MEAN_GAP = 0.25  # SDs of the score

TIE_BREAKER_KEY = "_place"
"""The key, among a sample's extras, of values that sort controls with equal scores.

Without that key, such controls are sorted by their outcomes. In either case a random draw chooses
among them, and the sorting keeps that choice from depending on the order of the rows.
"""


class ControlPool:
    """A sample's units, ready to be paired.

    ``distance`` is each row's score or its logit, whichever the estimator asks for. ``sd`` is the
    SD of that distance, and the unit of the caliper; it is computed unless it is passed.
    ``treated`` and ``controls`` hold row numbers, with the controls sorted by exact stratum and
    then by distance. ``is_simple`` says that matching is one-to-one on the score, with no exact
    strata and no caliper on a column.
    """

    def __init__(self, estimator: PairsOptions, sample: Sample, sd: float | None = None) -> None:
        self.estimator = estimator
        self._sample = sample
        self.logit = propensity(sample)
        self.calipers = parse_calipers(estimator.caliper)
        self.score = self.logit.score
        self.distance = self.logit.linear if estimator.distance == "logit" else self.score
        if not np.isfinite(self.distance).all():
            raise Unworkable(
                "not-finite", "A score of 0 or 1 has no logit. Use distance=probability."
            )
        self.sd = float(self.distance.std(ddof=1)) if sd is None else sd

        is_restricted = bool(estimator.exact or self.calipers.columns)
        is_on_score = estimator.distance != "mahalanobis"
        self.is_simple = is_on_score and estimator.ratio == 1 and not is_restricted
        self._stratum = strata(sample, estimator.exact) if estimator.exact else None
        self.treated = np.flatnonzero(sample.treatment)
        self.controls = self._sorted_controls()

    def _sorted_controls(self) -> Ints:
        rows = np.flatnonzero(~self._sample.treatment)
        tie_breaker = self._sample.extras.get(TIE_BREAKER_KEY, self._sample.outcome)
        keys = [tie_breaker[rows], self.distance[rows]]  # ``lexsort`` sorts by the last key first.
        if self._stratum is not None:
            keys.append(self._stratum[rows])
        return rows[np.lexsort(keys)]

    @cached_property
    def arms(self) -> tuple[PairingArm, PairingArm]:
        """The treated and then the controls, with their strata, distances and caliper columns."""
        stratum = np.zeros(self._sample.n, np.int64) if self._stratum is None else self._stratum
        columns = self.calipers.values(self._sample)

        def arm_of(rows: Ints) -> PairingArm:
            return PairingArm(stratum[rows], self.distance[rows], columns[rows])

        return arm_of(self.treated), arm_of(self.controls)

    def partners(self, rng: np.random.Generator) -> Ints:
        """Match the units, and return an array with a row for each treated unit.

        Its ``ratio`` columns hold positions in ``controls``, or -1 where no control was found.
        """
        rule = self.estimator.rule
        if self.is_simple:
            treated_distance = self.distance[self.treated]
            control_distance = self.distance[self.controls]
            partner = pair_on_score(
                treated_distance, control_distance, rule, self.sd, new_stream(rng)
            )
            return partner[:, None]

        ratio = self.estimator.ratio
        column_widths = np.array(list(self.calipers.columns.values()), dtype=np.float64)
        if self.estimator.distance != "mahalanobis":
            treated, controls = self.arms
            return pair_sets(treated, controls, rule, self.sd, column_widths, ratio, rng)

        whitened = mahalanobis_coordinates(self._sample)
        whitened_arms = (whitened[self.treated], whitened[self.controls])
        treated_order = visiting_order(self.score[self.treated], rule, rng)
        score_width = rule.caliper * self.sd if self.sd else np.inf
        widths = np.r_[score_width, column_widths]
        return pair_on_mahalanobis(whitened_arms, self.arms, widths, treated_order, ratio, rng)

    def survey_ratios(self, inherited_weights: Floats) -> Floats:
        """Return, for each row, the ratio by which a control's own survey weight counts.

        That is its weight over the mean weight of the controls near it (``matching/survey.py``).
        The ratio is 1 for a treated row, and for every row of unweighted data.
        ``inherited_weights`` holds the weight that each control takes from its treated unit.
        """
        sample = self._sample
        ratios = np.ones(sample.n)
        if sample.weights is not None and sample.is_weighted:
            exact = self.estimator.exact or ()
            space = build_space(sample, np.eye(1), logit=self.logit, exact=exact)
            order = space.order
            control_arm = 0
            ratios[order] = weight_ratios(
                space, control_arm, sample.weights[order], inherited_weights[order]
            )
        return ratios


class PairsFit(Fit):
    """The matched sets, with their ``differences`` in outcome and the ``total_distance``.

    A link joins a treated unit to one of its controls. ``distance`` and ``sd`` are as in
    ``ControlPool``, and ``total_distance`` sums the absolute gap in that distance over all links.
    ``differences`` has an entry for each set, in the order of the treated units' rows.
    """

    estimator: PairsOptions

    def __init__(
        self,
        estimator: PairsOptions,
        sample: Sample,
        rng: np.random.Generator,
        sd: float | None = None,
    ) -> None:
        pool = ControlPool(estimator, sample, sd)
        self._pool = pool
        self.logit = pool.logit
        self.score = pool.score
        self.distance = pool.distance
        self.sd = pool.sd

        # These have an entry for each link.
        self._link_treated, self._link_control = _draw_links(pool, rng)
        self._link_gaps = self.distance[self._link_treated] - self.distance[self._link_control]
        self.total_distance = float(np.abs(self._link_gaps).sum())

        # These have an entry for each row, which is 0 unless the row is a matched treated unit.
        self._set_sizes = np.bincount(self._link_treated, minlength=sample.n)
        self._mass = averaging_weights(sample, self._set_sizes > 0)

        # A treated unit's weight is divided equally among its links.
        self._link_weights = self._mass[self._link_treated] / self._set_sizes[self._link_treated]
        inherited = np.bincount(self._link_control, weights=self._link_weights, minlength=sample.n)
        ratios = pool.survey_ratios(np.asarray(inherited, dtype=np.float64))
        self._link_ratios = ratios[self._link_control]
        self._estimate_on(estimator, sample)

    def _estimate_on(self, estimator: PairsOptions, sample: Sample) -> None:
        """Set the differences, the estimate and its SE from the links and this sample's outcome."""
        matched = self._set_sizes > 0
        control_outcomes = sample.outcome[self._link_control]
        if sample.is_weighted:
            control_outcomes = stretch_by_ratios(
                control_outcomes, self._link_ratios, self._link_weights
            )
        control_sums = np.bincount(self._link_treated, weights=control_outcomes, minlength=sample.n)
        control_means = control_sums[matched] / self._set_sizes[matched]
        self.differences = sample.outcome[matched] - control_means

        mass = self._mass[matched]
        n_sets = len(self.differences)
        estimate = float((mass * self.differences).mean())
        deviations = mass * (self.differences - estimate)
        se = float(np.sqrt(deviations @ deviations / (n_sets * max(n_sets - 1, 1))))
        super().__init__(estimator, sample, estimate, matched, se=se)

    @property
    def suits_kernels(self) -> bool:
        """Whether the compiled kernels can repeat this fit: simple pairs, no survey weights."""
        return self._pool.is_simple and not self.sample.is_weighted

    @cached_property
    def order(self) -> Ints:
        """The controls by exact stratum and rising score, and then the treated by their rows."""
        return np.concatenate([self._pool.controls, self._pool.treated])

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "PairsFit":
        """Match the resample again. If it keeps the sample's scores, it also keeps their SD."""
        sd = None if resample.score is None else self.sd
        return PairsFit(self.estimator, resample, rng, sd)

    def with_outcome(self, sample: Sample, rng: np.random.Generator) -> Fit:
        return self.rescaled(sample, np.zeros(2), np.ones(2))

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> "PairsFit":
        """Keep the same links, since matching again could break ties in another way."""
        rescaled = copy.copy(self)
        rescaled._estimate_on(self.estimator, sample)
        return rescaled

    def adjusted_outcome(self) -> Floats:
        return self.sample.outcome

    def weights(self) -> Floats:
        weights = self._mass.copy()
        weights[self._link_control] = self._link_weights * self._link_ratios
        return weights

    def matches(self) -> Matches:
        shares = self._link_ratios / self._set_sizes[self._link_treated]
        return Matches(self._link_treated, self._link_control, shares)

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        sample = self.sample
        cause = "the controls that fit ran out"
        yield from note_fewer_matches(self._set_sizes[self.matched], self.estimator.ratio, cause)

        control_weights = self.weights()[~sample.treatment]
        if not self.n_dropped and np.ptp(control_weights) == 0 and not sample.is_weighted:
            yield warning(
                "every-control-used",
                "Every control was used, so matching changed nothing: this is the raw difference "
                "in means. Set a caliper, or use nearest, which matches with replacement.",
            )
        if sample.is_weighted:
            yield failure(
                "weighted-pairs",
                "Under survey weights, the intervals of pairs covered as little as 0.86 in our "
                "simulations: each control is used once, however many people it stands for. Use "
                "nearest, which matches with replacement, or aipw.",
            )
        if self.estimator.distance == "mahalanobis" and len(sample.names) > 1:
            text = Cited(
                "Mahalanobis pairs on several covariates have a bias that no standard error "
                "reflects (Abadie and Imbens 2006). Use nearest(metric=mahalanobis).",
                "Abadie and Imbens 2006",
            )
            yield failure("uncorrected-matching", text)
        yield from self._check_score_gaps()

    def _check_score_gaps(self) -> Iterator[Diagnostic]:
        """Fail if the gaps in the score that remain within the sets leave a bias."""
        mean_gap = abs(np.average(self._link_gaps, weights=self._link_weights))
        if mean_gap > _LARGEST_MEAN_GAP * self.sd:
            text = Cited(
                f"Close controls ran out: the pairs' scores differ by {mean_gap / self.sd:.2f} SDs "
                "on average, which leaves a bias that no standard error reflects (Rubin 2001). Set "
                "a caliper, such as 0.2, or use nearest, which matches with replacement.",
                "Rubin 2001",
            )
            yield failure("distant-pairs", text)
        elif self.estimator.exact:
            sums = np.bincount(self._link_treated, weights=self._link_gaps, minlength=self.sample.n)
            set_gaps = sums[self.matched] / self._set_sizes[self.matched]
            yield from check_gaps(set_gaps, self.differences)

    def __description__(self) -> Iterator[str]:
        has_short_sets = bool((self._set_sizes[self.matched] < self.estimator.ratio).any())
        return pairs_description.describe(self.estimator, has_short_sets=has_short_sets)

    def why_dropped(self) -> str:
        treated, controls = self._pool.arms
        dropped = ~self.matched[self._pool.treated]
        return pairs_unmatched.why_unpaired(self.estimator, treated, controls, self.sd, dropped)


def _draw_links(pool: ControlPool, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Match the units, and return the row of each link's treated unit and of its control."""
    partners = pool.partners(rng)
    treated, column = np.nonzero(partners >= 0)
    if len(treated) == 0:
        if pool.is_simple:
            message = (
                f"No treated unit has a control within caliper={pool.estimator.caliper:g} SDs of "
                "its score. Widen the caliper."
            )
        else:
            message = f"No treated unit has a control under {pool.estimator.label}."
        raise Unworkable("no-match", message)
    return pool.treated[treated], pool.controls[partners[treated, column]]
