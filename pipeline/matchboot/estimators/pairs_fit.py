"""The matched sets of ``pairs`` on one sample."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from matchboot.compiled.random import new_stream
from matchboot.core.arms import masses
from matchboot.core.arrays import Floats, Ints
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.errors import Unworkable, listing
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.estimators.base import Fit, Matches
from matchboot.estimators.pairs_options import PairsOptions
from matchboot.matching.calipers import calipers
from matchboot.matching.gap_bias import check_gaps
from matchboot.matching.pairing import pair
from matchboot.matching.pairing_nearest import coordinates, pair_nearest
from matchboot.matching.pairing_sets import PairingArm, pair_sets, visiting_order
from matchboot.matching.space import build_space
from matchboot.matching.survey import stretched, weight_ratios
from matchboot.matching.unmatched import causes, span, too_few
from matchboot.models.logit import propensity

_FAR_APART = 0.25  # SDs of the score, between the paired arms' means (Rubin 2001)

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

PLACE = "_place"
"""Among a sample's extras: what lines up tied controls for the draw. Otherwise the outcome does."""


class ControlPool:
    """A sample's units, ready to be paired. ``sd`` is that of the distance."""

    def __init__(self, estimator: PairsOptions, sample: Sample, sd: float | None = None) -> None:
        self.estimator, self.logit = estimator, propensity(sample)
        self.calipers = calipers(estimator.caliper)
        self.score = self.logit.score
        self.distance = distance = (
            self.logit.linear if estimator.distance == "logit" else self.score
        )
        if not np.isfinite(distance).all():
            raise Unworkable(
                "not-finite", "A score of 0 or 1 has no logit. Use distance=probability."
            )
        self.sd = float(distance.std(ddof=1)) if sd is None else sd
        self._on_covariates = estimator.distance == "mahalanobis"
        has_limits = estimator.exact or self.calipers.columns
        self.is_simple = not (has_limits or estimator.ratio > 1 or self._on_covariates)
        controls, self.treated = np.flatnonzero(~sample.treatment), np.flatnonzero(sample.treatment)
        self._stratum, self._sample = (
            strata(sample, estimator.exact) if estimator.exact else None,
            sample,
        )
        keys = [sample.extras.get(PLACE, sample.outcome), distance]
        keys += [] if self._stratum is None else [self._stratum]
        self.controls = controls[np.lexsort([key[controls] for key in keys])]

    @cached_property
    def sides(self) -> tuple[PairingArm, PairingArm]:
        """The treated, and the controls."""
        stratum = np.zeros(self._sample.n, np.int64) if self._stratum is None else self._stratum
        columns = self.calipers.values(self._sample)
        treated, controls = (
            PairingArm(stratum[rows], self.distance[rows], columns[rows])
            for rows in (self.treated, self.controls)
        )
        return treated, controls

    def partners(self, rng: np.random.Generator) -> Ints:
        """Return a row for each treated unit, with its positions in ``controls``, or -1."""
        rule = self.estimator.rule
        if self.is_simple:
            scores = self.distance[self.treated], self.distance[self.controls]
            return pair(*scores, rule, self.sd, new_stream(rng))[:, None]
        widths = np.array([*self.calipers.columns.values()], dtype=np.float64)
        if not self._on_covariates:
            return pair_sets(*self.sides, rule, self.sd, widths, self.estimator.ratio, rng)
        z, visit = coordinates(self._sample), visiting_order(self.score[self.treated], rule, rng)
        widths = np.r_[rule.caliper * self.sd if self.sd else np.inf, widths]
        arms = z[self.treated], z[self.controls]
        return pair_nearest(arms, self.sides, widths, visit, self.estimator.ratio, rng)

    def ratios(self, uses: Floats) -> Floats:
        """Return, by row, the ratio by which each control's own survey weight counts."""
        sample, ratios = self._sample, np.ones(len(uses))
        if sample.weights is not None and sample.is_weighted:
            space = build_space(
                sample, np.eye(1), logit=self.logit, exact=self.estimator.exact or ()
            )
            order = space.order
            ratios[order] = weight_ratios(space, 0, sample.weights[order], uses[order])
        return ratios

    def gaps(self) -> dict[str, tuple[Floats, float]]:
        """For each caliper, give each treated unit's least gap to a control, and the width."""
        treated, controls = self.sides
        scales = {"SD of the score": (treated.score / self.sd, controls.score / self.sd)}
        scales |= {
            f"in {name}": (treated.columns[:, at], controls.columns[:, at])
            for at, name in enumerate(self.calipers.columns)
        }
        widths, found = [self.calipers.score, *self.calipers.columns.values()], {}
        low, high = controls.bounds(treated.stratum)
        for (what, (own, other)), width in zip(scales.items(), widths, strict=True):
            ranks = np.unique(np.concatenate([own, other]), return_inverse=True)[1]
            keys = np.concatenate([treated.stratum, controls.stratum]) * len(ranks) + ranks
            order = keys[len(own) :].argsort()
            place = keys[len(own) :][order].searchsorted(keys[: len(own)])
            sides = (other[order[at.clip(low, high - 1) % len(other)]] for at in (place - 1, place))
            least = np.minimum(*(np.abs(own - side) for side in sides))
            found[what] = np.where(high > low, least, np.inf), width
        return {what: one for what, one in found.items() if one[1] < np.inf}

    def why_none(self) -> str:
        """Explain that no unit is within the calipers."""
        gaps = {what: (least.min(), width) for what, (least, width) in self.gaps().items()}
        least = ", and ".join(f"{gap:.3g} {what}" for what, (gap, _) in gaps.items())
        each = all(gap <= width for gap, width in gaps.values())
        return (
            f"No treated unit has a control within caliper={self.estimator.caliper}: the least "
            f"distance is {least}{', but no pair meets all at once' * each}. Widen the caliper."
        )


class PairsFit(Fit):
    """The matched sets, with their ``differences`` in outcome and the ``total_distance``."""

    estimator: PairsOptions

    def __init__(
        self,
        estimator: PairsOptions,
        sample: Sample,
        rng: np.random.Generator,
        sd: float | None = None,
    ) -> None:
        self._pool = pool = ControlPool(estimator, sample, sd)
        self.logit, self.score, self.distance, self.sd = (
            pool.logit,
            pool.score,
            pool.distance,
            pool.sd,
        )
        partners = pool.partners(rng)
        sets, turns = np.nonzero(partners >= 0)
        if not len(sets):
            raise Unworkable(
                "no-match",
                f"No treated unit has a control within caliper={estimator.caliper:g} SDs of its "
                "score. Widen the caliper."
                if pool.is_simple
                else f"No treated unit has a control under {estimator.label}.",
            )
        self._units, self._controls = pool.treated[sets], pool.controls[partners[sets, turns]]
        self._sizes = np.bincount(self._units, minlength=sample.n)
        gaps = self.distance[self._units] - self.distance[self._controls]
        self.total_distance = float(np.abs(gaps).sum())
        self._mass = masses(sample, self._sizes > 0)
        self._inherited = self._mass[self._units] / self._sizes[self._units]  # of each link
        uses = np.bincount(self._controls, self._inherited, sample.n)
        self._ratios = pool.ratios(np.asarray(uses, dtype=np.float64))[self._controls]
        self._measure(estimator, sample)

    def _measure(self, estimator: PairsOptions, sample: Sample) -> None:
        matched, outcome = self._sizes > 0, sample.outcome
        controls = outcome[self._controls]
        if sample.is_weighted:
            controls = stretched(controls, self._ratios, self._inherited)
        totals = np.bincount(self._units, controls, sample.n)
        self.differences = outcome[matched] - totals[matched] / self._sizes[matched]
        mass, count = self._mass[matched], len(self.differences)
        estimate = float((mass * self.differences).mean())
        terms = mass * (self.differences - estimate)
        se = float(np.sqrt(terms @ terms / (count * max(count - 1, 1))))
        super().__init__(estimator, sample, estimate, matched, se=se)

    @property
    def suits_kernels(self) -> bool:
        """Whether it is plain one-to-one matching with no survey weights."""
        return self._pool.is_simple and not self.sample.is_weighted

    @cached_property
    def order(self) -> Ints:
        """The controls by rising score, and then the treated in the order of their rows."""
        return np.concatenate([self._pool.controls, self._pool.treated])

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> "PairsFit":
        """A resample that keeps the scores also keeps their SD."""
        return PairsFit(self.estimator, resample, rng, None if resample.score is None else self.sd)

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> "PairsFit":
        other = copy.copy(self)
        other._measure(self.estimator, sample)
        return other

    def adjusted_outcome(self) -> Floats:
        return self.sample.outcome

    def weights(self) -> Floats:
        weights = self._mass.copy()
        weights[self._controls] = self._inherited * self._ratios
        return weights

    def matches(self) -> Matches:
        return Matches(self._units, self._controls, self._ratios / self._sizes[self._units])

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        sample = self.sample
        cause = "the controls that fit ran out"
        yield from too_few(self._sizes[self.matched], self.estimator.ratio, cause)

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

        gaps = self.distance[self._units] - self.distance[self._controls]
        mean_gap = abs(np.average(gaps, weights=self._inherited))
        if mean_gap > _FAR_APART * self.sd:
            text = Cited(
                f"Close controls ran out: the pairs' scores differ by {mean_gap / self.sd:.2f} SDs "
                "on average, which leaves a bias that no standard error reflects (Rubin 2001). Set "
                "a caliper, such as 0.2, or use nearest, which matches with replacement.",
                "Rubin 2001",
            )
            yield failure("distant-pairs", text)
        elif self.estimator.exact:
            gap_sums = np.bincount(self._units, gaps, sample.n)[self.matched]
            yield from check_gaps(gap_sums / self._sizes[self.matched], self.differences)

    def __description__(self) -> Iterator[str]:
        estimator = self.estimator
        if estimator.algorithm == "optimal":
            how = "optimally"
        else:
            how = f"greedily {_ORDERS[estimator.order]}"
        phrases = [
            f"treated units were matched 1:{estimator.ratio} without replacement",
            how,
            f"on {_DISTANCES[estimator.distance]}",
        ]
        if estimator.exact:
            phrases.append(f"exactly on {listing(estimator.exact, most=None)}")
        score_width, column_widths = self._pool.calipers
        if score_width < np.inf:
            scale = "the score's logit" if estimator.distance == "logit" else "the score"
            phrases.append(f"within a caliper of {score_width:g} SDs of {scale}")
        for column, width in column_widths.items():
            phrases.append(f"within {width:g} in {column}")
        yield ", ".join(phrases)
        if (self._sizes[self.matched] < estimator.ratio).any():
            yield f"a unit that found fewer than {estimator.ratio} controls kept those"

    def why_dropped(self) -> str:
        treated, controls = self._pool.sides
        left = ~self.matched[self._pool.treated]
        low, high = controls.bounds(treated.stratum)
        counts = {"found no control with the same exact values": int((left & (low == high)).sum())}
        left &= low < high
        for what, (least, width) in self._pool.gaps().items():
            far = left & (least > width * (1 + 1e-12))
            cause = f"found no match inside the caliper (the nearest is {span(least[far])} {what})"
            counts[cause], left = int(far.sum()), left & ~far
        by_row = self.estimator.__uses_row_order__
        which = "those inside the caliper" if self.estimator.caliper else "they"
        cause = f"found no match because each control is used once, and {which} ran out"
        cause += " (so the order of the rows decides who is left; nearest keeps all)" * by_row
        return causes(counts | {cause: int(left.sum())})
