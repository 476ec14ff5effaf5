"""The Gaussian process as a ridge regression, so that its cost is linear in the rows.

Its curves are spanned by the covariances with a few hundred landmark rows, which a pivoted Cholesky
factorisation picks. What they miss of a training row's variance counts as that row's noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from matchboot.core.arrays import Floats, Ints
from matchboot.core.steps import counting
from matchboot.models.fixed_effects import Projection
from matchboot.models.learned.covariance import Covariance
from matchboot.models.random_slopes import RandomSlopes

_LANDMARKS = 400
_ROWS_AT_ONCE = 1 << 10
_PANEL = 64
_AMPLITUDES = 2.0 ** np.arange(-3, 12)  # tried as multiples of the tuned one
_MOST_LEVERAGE = 1 - 1e-9
_JITTER = 1e-12
_NOT_RULED_OUT = 1.0  # in log likelihood


class Smoothed(NamedTuple):
    """A fit, and what it does to a weighted sum of residuals."""

    fitted: Floats  # of every row; a training row's leaves out its own cluster, or itself
    weights: Floats  # of each row's outcome in that sum, the fit's dependence on it included
    excess: Floats  # what to add to a held-out residual, which is larger than the noise
    bias_sd: float  # of the sum's bias, under the prior
    noise: float  # its variance


class Training(NamedTuple):
    """The rows that are learned from."""

    rows: Ints
    outcome: Floats
    counts: Floats  # how much each counts: 1, but for survey weights
    clusters: Ints | None
    strata: Ints | None = None  # each has a free level, which is no part of the fit
    varying: Floats | None = None  # columns with a random slope in each stratum, likewise


class Trend(NamedTuple):
    """Columns whose coefficients have the noise's variance as their prior variance.

    But for the first ``fixed`` ones, that widens with the curves, so that a curve never takes a
    slope's place. The last ``optional`` ones are in only one of two fits.
    """

    columns: Callable[[Ints], Floats]  # of some rows
    fixed: int
    optional: int


class _Curves(NamedTuple):
    """The curves' part of a ridge regression at one amplitude. It serves every trend."""

    root: Floats  # the Cholesky factor of their penalised cross-products
    crossed: Floats  # their cross-products with the trend and, last, the target, divided by that
    rest: Floats  # the cross-products of the trend and the target that they leave
    log_determinant: float


class _Regressions:
    """Ridge regressions on the curves and on the first so many columns of a trend.

    With random slopes they are generalised least squares: the centred rows, whose covariance is V,
    are multiplied by V^(-1/2).
    """

    def __init__(
        self,
        trend: Floats,
        curves: Floats,
        target: Floats,
        strata: Projection | None,
        slopes: RandomSlopes | None,
    ) -> None:
        self.strata = strata
        self._slopes = slopes
        self.degrees = len(target)
        if strata is not None:
            trend = self.without_slopes(strata.centred(trend), 0.5)
            curves = self.without_slopes(strata.centred(curves), 0.5)
            target = self.without_slopes(strata.centred(target), 0.5)
            self.degrees = strata.effects.degrees
        self.trend, self.curves, self.target = trend, curves, target
        others = np.column_stack([trend, target])
        self._gram, self._crossed = (curves.T @ curves).T, curves.T @ others
        self._others = others.T @ others
        self._factored, self._divided = dict[float, _Curves](), dict[float, Floats]()

    def without_slopes(self, values: Floats, power: float) -> Floats:
        """Return V^-power times centred values. The power 1 takes their fitted slopes off."""
        if self._slopes is None:
            return values
        return self._slopes.times_covariance(values, -power)

    def at(self, amplitude: float) -> _Curves:
        if amplitude not in self._factored:
            self._factored[amplitude] = self._factor(amplitude)
        return self._factored[amplitude]

    def _factor(self, amplitude: float) -> _Curves:
        gram = self._gram.copy(order="F")
        gram.flat[:: len(gram) + 1] += 1 / amplitude + _JITTER * gram.diagonal()
        root = cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
        crossed = _divided(root, self._crossed)
        log_determinant = np.log(amplitude * root.diagonal() ** 2).sum()
        return _Curves(root, crossed, self._others - crossed.T @ crossed, log_determinant)

    def whitened(self, amplitude: float) -> Floats:
        if amplitude not in self._divided:
            self._divided = {amplitude: _divided(self.at(amplitude).root, self.curves.T)}
        return self._divided[amplitude]

    def with_trend(self, amplitude: float, variances: Floats) -> tuple[Floats, float]:
        """Return the factor of the trend's part, and the noise's variance."""
        rest, terms = self.at(amplitude).rest, len(variances)
        penalty = np.diag(1 / variances + _JITTER * self._others.diagonal()[:terms])
        root = cholesky(rest[:terms, :terms] + penalty, lower=True, check_finite=False)
        explained = _divided(root, rest[:terms, -1])
        left = max(rest[-1, -1] - explained @ explained, 1e-14 * self._others[-1, -1])
        return root, float(left / self.degrees)

    def amplitude(self, terms: int) -> float:
        """Choose the curves' amplitude on all training rows: the largest that the data allow.

        A fit that is too smooth leaves a bias, and one too rough only noise that the SE shows.
        """
        best, chosen = -np.inf, _AMPLITUDES[0]
        for amplitude in _AMPLITUDES:
            root, noise = self.with_trend(amplitude, np.ones(terms))
            log_determinant = self.at(amplitude).log_determinant + 2 * np.log(root.diagonal()).sum()
            likelihood = -(self.degrees * np.log(noise) + log_determinant) / 2
            if likelihood < best - _NOT_RULED_OUT:
                break
            best, chosen = max(best, likelihood), amplitude
        return float(chosen)


class _Posterior:
    """One of them. Its arrays run over the training rows, each times its precision."""

    def __init__(self, of: _Regressions, fixed: int, terms: int, clusters: Ints | None) -> None:
        amplitude, self._terms, self._width = of.amplitude(terms), terms, len(of.trend.T)
        counts = [fixed, self._width - fixed, len(of.curves.T)]
        self.variances = np.repeat([1, max(amplitude, 1), amplitude], counts)
        self._curves, self._of = of.at(amplitude), of
        self._root, self.noise = of.with_trend(amplitude, self.variances[:terms])
        self.coefficients = self.solved(np.r_[of.target @ of.trend, of.target @ of.curves])
        whitened, crossed = of.whitened(amplitude), self._curves.crossed[:, :terms]
        along_trend = _divided(self._root, of.trend.T[:terms] - crossed.T @ whitened)
        factors = [whitened, along_trend]
        if of.strata is not None:
            factors = [of.without_slopes(factor.T, 0.5).T for factor in factors]
            factors = [of.strata.times_blocks(factor.T, -0.5).T for factor in factors]
        self._divided_by_rest = _holding_out(factors, clusters)
        plain = of.without_slopes(of.target - self.fitted(self.coefficients), 0.5)
        self.held, self.sized = self.hold_out(plain, 1), self.hold_out(plain, 0.5)

    def hold_out(self, residuals: Floats, power: float) -> Floats:
        """Return B r, where B is (I - H)^-power in each cluster. See ``_holding_out``.

        With strata, B is C^(1/2) (I - C^(-1/2) H C^(-1/2))^-power C^(-1/2), for the C of
        ``Projection``. At the power 1 the curve leaves the cluster out, and the levels do not.
        """
        strata = self._of.strata
        if strata is None:
            return self._divided_by_rest(residuals, power)
        divided = self._divided_by_rest(strata.times_blocks(residuals, -0.5), power)
        return strata.times_blocks(divided, 0.5)

    def before_holding_out(self, weights: Floats) -> Floats:
        """Turn weights w of held-out residuals into those of plain ones: w + M (B' - I) w."""
        strata = self._of.strata
        if strata is None:
            return self._divided_by_rest(weights, 1)
        divided = self._divided_by_rest(strata.times_blocks(weights, 0.5), 1)
        change = strata.centred(strata.times_blocks(divided, -0.5) - weights)
        return weights + self._of.without_slopes(change, 1)

    def fitted(self, slopes: Floats) -> Floats:
        return self._of.trend @ slopes[: self._width] + self._of.curves @ slopes[self._width :]

    def solved(self, vector: Floats) -> Floats:
        """Solve the normal equations. The trend comes first, and its unused columns get 0."""
        root, crossed = self._curves.root, self._curves.crossed[:, : self._terms]
        half = _divided(root, vector[self._width :])
        trend = _divided(self._root, vector[: self._terms] - half @ crossed)
        trend = _divided(self._root, trend, trans=1)
        curves = _divided(root, half - crossed @ trend, trans=1)
        return np.concatenate([trend, np.zeros(self._width - self._terms), curves])


def _divided(root: Floats, values: Floats, trans: int = 0) -> Floats:
    """Solve with a lower triangle. For a vector, ``trans`` solves with its transpose.

    A matrix goes in panels, since BLAS multiplies up to twice as fast as it solves.
    """
    if values.ndim == 1:
        return np.asarray(lapack.dtrtrs(root, values, lower=True, trans=trans)[0])
    out = np.array(values.T, order="F")
    for first in range(0, len(root), _PANEL):
        at = slice(first, first + _PANEL)
        if first:
            done = out[:, :first], root[at, :first]
            blas.dgemm(-1.0, *done, 1.0, out[:, at], trans_b=True, overwrite_c=True)
        blas.dtrsm(1.0, root[at, at], out[:, at], side=1, lower=True, trans_a=1, overwrite_b=True)
    return out.T


def smooth(
    x: Floats,
    trend: Trend,
    covariance: Covariance,
    known: Training,
    weights: Floats,
    candidates: Ints,
) -> Smoothed:
    """Fit the training rows' outcome with and without the optional columns, and average the two.

    ``weights`` are those of the residuals' sum, and the landmarks come from ``candidates``. With
    strata, the weights must add up to 0 in each.
    """
    training, outcome, counts, clusters, strata, varying = known
    landmarks, root, inside = _spanned(x, covariance, candidates, training)
    trend_of_training = trend.columns(training)
    missed = covariance.variances(x[training]) - np.einsum("ij,ij->i", inside, inside)
    precision = 1 / np.sqrt(1 / counts + np.maximum(missed, 0))  # of each row, as a factor on it
    inside *= precision[:, None]
    projection = None if strata is None else Projection(strata, precision, clusters)
    slopes = None
    if projection is not None and varying is not None:
        slopes = RandomSlopes(varying, projection.effects)
    regressions = _Regressions(
        trend_of_training * precision[:, None], inside, outcome * precision, projection, slopes
    )
    terms = len(trend_of_training.T)
    sizes = dict.fromkeys([terms, terms - trend.optional])
    fits = [_Posterior(regressions, trend.fixed, size, clusters) for size in sizes]
    shares = _shares([fit.held / precision for fit in fits], np.abs(weights[training]))
    coefficients = shares @ [fit.coefficients for fit in fits]
    if projection is not None:
        curve = trend_of_training @ coefficients[:terms] + inside @ coefficients[terms:] / precision
        residuals = projection.effects.centred(outcome - curve)
        if slopes is not None:
            residuals = slopes.times_covariance(residuals * precision, -1) / precision
        outcome = curve + residuals  # less its stratum's level and slopes
    coefficients[terms:] = _divided(root, coefficients[terms:], trans=1)
    full, fitted = np.tile(weights * 1.0, (len(fits), 1)), np.empty(len(x))
    full[:, training] = [
        fit.before_holding_out(weights[training] / precision) * precision for fit in fits
    ]
    totals = np.hstack([full[:, training] @ trend_of_training, np.zeros((len(fits), len(root)))])
    others = np.delete(np.arange(len(x)), training)
    for first in counting(range(0, len(others), _ROWS_AT_ONCE), "the learned correction"):
        rows = others[first : first + _ROWS_AT_ONCE]
        columns, block = trend.columns(rows), covariance.between(x[rows], landmarks)
        fitted[rows] = columns @ coefficients[:terms] + block @ coefficients[terms:]
        totals += np.hstack([full[:, rows] @ columns, full[:, rows] @ block])
    held, excess = shares @ [fit.held for fit in fits] / precision, np.zeros(len(x))
    fitted[training] = outcome - held
    excess[training] = shares @ [fit.sized for fit in fits] / precision - held
    bias_sds = []
    for fit, own, total in zip(fits, full, totals, strict=True):
        curves = _divided(root, total[terms:]) + own[training] / precision @ inside
        removed = fit.solved(np.r_[total[:terms], curves])
        own[training] -= precision * regressions.without_slopes(fit.fitted(removed), 0.5)
        # The imbalance that is left in each column is ``removed`` over its prior variance.
        bias_sds.append(np.sqrt(fit.noise * (removed**2 / fit.variances).sum()))
    noise = float(shares @ [fit.noise for fit in fits])
    return Smoothed(fitted, shares @ full, excess, float(shares @ bias_sds), noise)


def _spanned(
    x: Floats, covariance: Covariance, candidates: Ints, rows: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return the landmarks, the factor of their covariances, and the curves at some rows."""
    among = covariance.between(x[candidates], x[candidates])
    factor, pivots, rank, _ = lapack.dpstrf(
        among.T, 1e-7 * among.diagonal().max(), lower=True, overwrite_a=True
    )
    rank, ranked, place = min(rank, _LANDMARKS), candidates[pivots - 1], np.full(len(x), -1)
    factor[:rank, :rank] = root = np.triu(factor[:rank, :rank].T).T
    place[ranked] = np.arange(len(ranked))
    landmarks, curves = x[ranked[:rank]], factor.T[:rank].take(place[rows], axis=1)
    if (is_new := place[rows] < 0).any():  # the factor already holds those of the candidates
        curves[:, is_new] = _divided(root, covariance.between(landmarks, x[rows[is_new]]))
    return landmarks, root, curves.T


def _shares(held: list[Floats], uses: Floats) -> Floats:
    """Return the fits' shares in the average whose held-out error is least among the used units."""
    if len(held) == 1:
        return np.ones(1)
    gap = held[1] - held[0]
    share = np.clip(uses @ (gap * held[1]) / (uses @ gap**2 + 1e-300), 0, 1)
    return np.array([share, 1 - share])


def _holding_out(
    whitened: list[Floats], clusters: Ints | None
) -> Callable[[Floats, float], Floats]:
    """Return the function that divides by a power of I - H, H being each cluster's hat matrix.

    The power 1 turns residuals into those of a fit without the cluster. The power 1/2 gives them
    the noise's variance (Bell and McCaffrey 2002). A row on its own has its leverage for H.
    """
    rest = 1 - np.minimum(sum(np.einsum("ij,ij->j", one, one) for one in whitened), _MOST_LEVERAGE)
    blocks = []
    if clusters is not None:
        order = clusters.argsort(kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1):
            if len(rows) > 1:
                own = np.vstack([one[:, rows] for one in whitened])
                vectors, values, _ = np.linalg.svd(own.T, full_matrices=False)
                blocks.append((rows, vectors, 1 - np.minimum(values**2, _MOST_LEVERAGE)))

    def divided(values: Floats, power: float) -> Floats:
        out: Floats = values / rest**power
        for rows, vectors, left in blocks:
            out[rows] = values[rows] + vectors @ ((left**-power - 1) * (values[rows] @ vectors))
        return out

    return divided
