"""Plain NumPy twins of the kernels. They read like the formulas, and build every N x N matrix."""

import numpy as np

from matchboot.models.learned.columns import Columns


def logit_score(w, x):
    z = np.column_stack([np.ones(len(w)), (x - x.mean(0)) / x.std(0)])
    beta = np.zeros(z.shape[1])
    for _ in range(40):
        p = 1 / (1 + np.exp(-z @ beta))
        beta += np.linalg.solve((z.T * p * (1 - p)) @ z, z.T @ (w - p))
    return 1 / (1 + np.exp(-(z * beta).sum(axis=1)))


def coordinates(sample, metric):
    x = sample.covariates
    if metric == "propensity":
        score = logit_score(sample.treatment, x)
        return score[:, None] / score.std(ddof=1)
    if metric == "mahalanobis":
        return x @ np.linalg.cholesky(np.linalg.inv(np.atleast_2d(np.cov(x.T))))
    return x / x.std(0, ddof=1) if metric == "inverse-variance" else x


def match_matrix(z, w, estimand, neighbors, caliper=None, strata=None):
    """Row i holds unit i's weights on its matches."""
    distance = np.sqrt(((z[:, None] - z[None]) ** 2).sum(axis=2))
    distance[w[:, None] == w[None]] = np.inf
    if strata is not None:
        distance[strata[:, None] != strata[None]] = np.inf
    last = np.minimum(np.sort(distance, axis=1)[:, [neighbors - 1]], caliper or 1e300)
    focal = {"att": w, "atc": ~w, "ate": w | ~w}[estimand]
    inside = (distance <= last + 1e-11) & focal[:, None]
    return inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)


def nearest(sample, estimator, z, basis=None):
    """Return the estimate, or NaN. ``basis`` maps an arm to a series' regressors, fit and ridge."""
    y, w = sample.outcome, sample.treatment
    strata = sample.groups[estimator.exact[0]] if estimator.exact else None
    links = match_matrix(z, w, estimator.estimand, estimator.neighbors, estimator.caliper, strata)
    focal, total = links.any(axis=1), 0.0
    for arm in estimator.pools:
        own, fitted = w == arm, np.zeros(len(y))
        if estimator.correction == "oracle":
            fitted = sample.means[:, arm]
        elif basis:
            x, prior, ridge = basis[arm]
            penalty = ridge * np.diag(np.arange(x.shape[1]) > 0)
            fitted = prior + x @ np.linalg.solve(
                x[own].T @ x[own] + penalty, (y - prior)[own] @ x[own]
            )
        elif estimator.has_fitted_correction:
            x = np.column_stack([np.ones(len(y)), sample.covariates])
            root = np.sqrt(links.sum(axis=0) if estimator.correction == "matched-linear" else own)
            root = root * own
            coefficients, _, rank, _ = np.linalg.lstsq(x * root[:, None], y * root, rcond=1e-9)
            fitted = x @ coefficients if rank == x.shape[1] else np.nan * y
        residual = y - fitted
        total += (1 - 2 * arm) * (residual - links @ residual)[focal & ~own].sum()
    return total / focal.sum()


def stacked_equations(sample, estimator, estimand):
    """Solve a comparator's estimating equations, and return the estimate and its sandwich SE."""
    y, w, x = sample.outcome, sample.treatment.astype(float), sample.covariates
    z = np.column_stack([np.ones(len(y)), (x - x.mean(0)) / x.std(0)])
    k, target = z.shape[1], {"att": w, "atc": 1 - w, "ate": 1 + 0 * w}[estimand]

    def equations(theta):
        p = 1 / (1 + np.exp(-z @ theta[:k]))
        tilt, found = {"att": p, "atc": 1 - p, "ate": 1}[estimand], [z.T * (w - p)]
        for arm, (own, chance) in enumerate([(1 - w, 1 - p), (w, p)]):
            fitted = z @ theta[k + arm * k : 2 * k + arm * k]
            found.append(z.T * own * (y - fitted))
            fitted = fitted * (estimator != "ipw")
            weight = own * (1 if estimator == "regression" else tilt / chance)
            mean, rest = theta[3 * k + 2 * arm : 3 * k + 2 * arm + 2]
            found += [target * (fitted - mean), weight * (y - fitted - rest)]
        return np.vstack(found)

    def slopes(theta):
        steps = 1e-20j * np.eye(len(theta))  # a complex step gives a derivative with no rounding
        return np.array([equations(theta + step).sum(1).imag for step in steps]).T * 1e20

    theta = np.zeros(3 * k + 4)
    for _ in range(30):
        theta -= np.linalg.solve(slopes(theta), equations(theta).sum(1))
    contrast = np.r_[np.zeros(3 * k), -1, -1, 1, 1]
    influence = contrast @ np.linalg.solve(slopes(theta), equations(theta))
    return contrast @ theta, np.sqrt(influence @ influence)


def greedy(treated, controls, width=np.inf):
    free, partner = np.ones(len(controls), bool), np.full(len(treated), -1)
    for unit, score in enumerate(treated):
        distance = np.where(free, np.abs(controls - score), np.inf)
        if free.any() and distance.min() <= width:
            partner[unit] = distance.argmin()
            free[partner[unit]] = False
    return partner


def words(stream):
    """Yield NumPy's own SFC64 words from a kernel's state."""
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": stream.copy()}}
    while True:
        yield int(generator.random_raw())


def indices(stream, rows, columns, bound):
    digits = 5 if bound <= 2**12 else 3 if bound <= 2**20 else 2
    span, source, out = bound**digits, words(stream), []
    for _ in range(rows):
        row = []
        while len(row) < columns:
            number, rest = divmod(next(source) * span, 2**64)
            if rest >= 2**64 % span:
                row += [number // bound**place % bound for place in reversed(range(digits))]
        out.append(row[:columns])
    return np.array(out)


def coin_flips(source, chance):
    """Compare 64 uniform numbers with ``chance``, one binary digit of each for every word."""
    flips = [None] * 64
    while None in flips and chance:
        word, (digit, chance) = next(source), divmod(2 * chance, 2**64)
        for lane in range(64):
            if flips[lane] is None and (word >> lane) & 1 != digit:
                flips[lane] = bool(digit)
    return [bool(flip) for flip in flips]


def below(source, bound):
    """Lemire's uniform integer."""
    while (product := next(source) * bound) % 2**64 < 2**64 % bound:
        pass
    return product >> 64


def greedy_with_ties(treated, controls, tolerance, stream):
    """Pair in order. Try eight of the controls within reach at random, and then count the free."""
    source, free, partners = words(stream), np.ones(len(controls), bool), []
    for score in treated:
        distance = np.abs(controls - score)
        nearest = np.flatnonzero(free)[distance[free].argmin()]
        radius = max(
            distance[nearest], np.sqrt(distance[nearest] ** 2 + tolerance) * (tolerance > 0)
        )
        reach = np.flatnonzero(distance <= radius + 1e-12)
        sides = [np.flatnonzero(free & side) for side in (controls < score, controls >= score)]
        beside = [one + step for one, step in ((sides[0][-1:], -1), (sides[1][:1], 1))]
        pick = nearest
        if np.isin(np.concatenate(beside), reach).any() or free[reach].sum() > 1:
            tries = (reach[below(source, len(reach))] for _ in range(8))
            pick = next((one for one in tries if free[one]), None)
            if pick is None:
                pick = reach[free[reach]][below(source, int(free[reach].sum()))]
        free[pick] = False
        partners.append(pick)
    return partners


def kernel_weights(score, w, survey, bandwidth, shape):
    """Return the weight of each unit (across) as a match of each unit (down)."""
    u = np.abs(score[:, None] - score) / bandwidth
    k = (u <= 1) * (1 - u**2 if shape == "epanechnikov" else 1.0) * (w[:, None] != w) * survey
    return k / np.maximum(k.sum(axis=1, keepdims=True), 1e-300)


def kernel(y, score, w, survey, estimand, bandwidth, shape):
    k = kernel_weights(score, w, survey, bandwidth, shape)
    used = {"att": w, "atc": ~w, "ate": w | ~w}[estimand] & k.any(axis=1)
    return np.average(((2 * w - 1) * (y - k @ y))[used], weights=survey[used])


def held_out_error(y, score, bandwidth):
    k = np.maximum(1 - ((score[:, None] - score) / bandwidth) ** 2, 0) * (1 - np.eye(len(y)))
    k[~k.any(axis=1)] = (1 - np.eye(len(y)))[~k.any(axis=1)]
    return ((y - k @ y / k.sum(axis=1)) ** 2).sum()


def mahalanobis_squares(x, w):
    """Return the squared distances from each treated unit to each control."""
    within = np.vstack([x[arm] - x[arm].mean(axis=0) for arm in (w, ~w)])
    gaps = x[w][:, None] - x[~w]
    return np.einsum("ijk,kl,ijl->ij", gaps, np.linalg.pinv(within.T @ within / len(x)), gaps)


def random_columns(rng, *, n, n_strata, n_slopes):
    """Return columns of the learned model in which every stratum has both arms."""
    treated = np.arange(n) // n_strata % 3 == 0
    basis = rng.normal(size=(n, 5)) + 0.7 * treated[:, None]
    slopes = rng.normal(size=(n, n_slopes))
    return Columns(basis, 3, treated, treated.mean(), np.arange(n) % n_strata, slopes)


def full_columns(columns):
    """Return the matrix that the learned model's columns stand for."""
    treated = columns.treated[:, None]
    of_effect = (treated - columns.treated_share) * columns.basis[:, : columns.n_varying]
    local = np.hstack([~treated, treated, columns.slopes])
    strata = range(columns.strata.max() + 1)
    by_stratum = [local * (columns.strata[:, None] == stratum) for stratum in strata]
    return np.hstack([columns.basis, of_effect, *by_stratum])
