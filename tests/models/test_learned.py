"""The learned model, against twins that form every matrix in full."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, stats
from sklearn.gaussian_process.kernels import Matern

from matchboot import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.models.learned import basis, covariance, features, prior
from matchboot.models.learned.cluster_noise import ClusterNoise, cluster_noise
from matchboot.models.learned.columns import Columns
from matchboot.models.learned.curves import Curves, pick_curves
from matchboot.models.learned.model import learned_model
from matchboot.models.learned.ridge import CrossProducts, NormalEquations
from matchboot.study.catalog import from_label
from support import fit, random_sample
from twins import full_columns, random_columns


def test_the_curves_are_the_gaussian_process_when_every_row_is_a_landmark():
    x = np.random.default_rng(0).normal(size=(60, 3))
    scales = np.array([1, 0.5, 2])
    curves = pick_curves(covariance.Covariance(scales, smooth=3.0, quadratic=0.2), x, most=60)
    values = np.empty((60, curves.n_curves))
    curves.fill(x, out=values)
    u = x * scales
    assert values @ values.T == pytest.approx(3 * Matern(nu=2.5)(u) + 0.2 * (u @ u.T) ** 2)


def test_the_tuning_has_the_marginal_likelihood_and_its_gradient(monkeypatch):
    sample = random_sample(0, n=80, dimension=2)
    x, y = sample.covariates, sample.outcome
    nuisance = 2.0 * (np.arange(80)[:, None] // 4 == np.arange(80) // 4)

    def twin(logs, usual):
        u = x * np.exp(logs[:2])
        linear, smooth, quadratic = np.exp(logs[2:])
        variance = linear * x @ x.T + smooth * Matern(nu=2.5)(u) + quadratic * (u @ u.T) ** 2
        variance += nuisance + np.eye(80)
        likelihood = 79 * np.log(y @ np.linalg.solve(variance, y)) + np.linalg.slogdet(variance)[1]
        return (likelihood + (((logs[:2] - usual) / 1.5) ** 2).sum()) / 2

    def check(loss, start, **_):
        point = start + np.array([0.3, -0.6, 0.7, -1, -2])
        value, gradient = loss(point)
        assert value == pytest.approx(twin(point, start[:2]))
        expected = optimize.approx_fprime(point, twin, 1e-6, start[:2])
        assert gradient == pytest.approx(expected, rel=1e-3, abs=1e-3)
        return optimize.OptimizeResult(x=point)

    monkeypatch.setattr(covariance, "minimize", check)
    assert covariance.tune(x, y, x, nuisance, degrees=79).smooth == pytest.approx(np.exp(-1))


def test_the_transformation_is_yeo_and_johnsons():
    z = np.linspace(-3, 3, 13)
    for power in (-0.6, 0.25, 2.5):
        assert features._yeo_johnson(z, power) == pytest.approx(stats.yeojohnson(z, power))


@pytest.mark.parametrize(("n_strata", "n_slopes"), [(1, 0), (6, 0), (6, 2)])
def test_absorbing_the_strata_is_a_ridge_regression_with_columns_for_each(n_strata, n_slopes):
    rng = np.random.default_rng(0)
    columns = random_columns(rng, n=72, n_strata=n_strata, n_slopes=n_slopes)
    precision = rng.uniform(0.5, 2, 72)
    variances = rng.uniform(0.1, 3, columns.n_common)
    outcome = rng.normal(size=72)
    equations = NormalEquations(CrossProducts(columns, precision, effect_penalty=0.7), variances)

    full = full_columns(columns)
    of_stratum = linalg.block_diag(0.7 * np.array([[1, -1], [-1, 1]]), np.eye(n_slopes))
    penalty = linalg.block_diag(np.diag(1 / variances), *[of_stratum] * n_strata)
    posterior = np.linalg.inv(full.T * precision @ full + penalty)
    expected = posterior @ (precision * outcome @ full)
    assert equations.regress(outcome) == pytest.approx(expected, abs=1e-7)
    assert columns.times(expected) == pytest.approx(full @ expected)
    sums = rng.normal(size=(5, 72)) * (rng.random((5, 72)) < 0.3)
    variances_of_sums = (sums @ full @ posterior @ full.T @ sums.T).diagonal()
    assert equations.variances_of_sums(sparse.csr_array(sums)) == pytest.approx(variances_of_sums)


@pytest.mark.parametrize("ratio", [0, 2])
def test_a_groups_variance_is_the_one_with_the_greatest_marginal_likelihood(ratio):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 20))
    cluster = np.arange(400) // 8
    values[:, :10] = values[::8, :10][cluster]
    outcome = values @ rng.normal(0, 0.5, 20) + rng.normal(size=400)
    outcome += np.sqrt(ratio) * rng.normal(size=50)[cluster]
    treated = np.arange(400) % 2 == 1
    columns = Columns(values, 0, treated, 0.5, np.zeros(400, int), np.empty((400, 0)))
    products = CrossProducts(columns, np.ones(400))
    noise = ClusterNoise(cluster, ratio) if ratio else None
    learned = prior.learn_prior(["curves"] * 20, products, outcome / outcome.std(), noise)

    contrasts = linalg.null_space(np.array([treated, ~treated], dtype=float))
    y = outcome @ contrasts

    def loss(log_variance):
        matrix = np.exp(log_variance) * values @ values.T + ratio * (cluster[:, None] == cluster)
        matrix = contrasts.T @ matrix @ contrasts + np.eye(398)
        return 398 * np.log(y @ np.linalg.solve(matrix, y)) + np.linalg.slogdet(matrix)[1]

    best = optimize.minimize_scalar(loss, bounds=(-5, 3), options={"xatol": 1e-3}).x
    assert learned.variances == pytest.approx(np.exp(best), rel=0.01)


def test_the_noise_that_clusters_share_is_estimated_and_whitened():
    rng = np.random.default_rng(0)
    cluster = np.sort(rng.integers(4000, size=20_000))
    noise = cluster_noise(rng.normal(size=20_000) + 2 * rng.normal(size=4000)[cluster], cluster)
    assert noise.ratio == pytest.approx(4, rel=0.1)  # Its SE is about 3%.
    first = noise.take(np.arange(30))
    whitener = first.whitened(np.eye(30))
    assert whitener @ (first.covariances() + np.eye(30)) @ whitener.T == pytest.approx(np.eye(30))


@pytest.mark.slow
def test_a_large_sample_gains_from_the_curves_that_it_merges(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (30_000, 3))
    mean = np.sin(2 * x[:, 0] * x[:, 1]) * np.cos(x[:, 2])
    sample = Sample(mean + 0.2 * rng.normal(size=30_000), rng.random(30_000) < 0.3, x)
    monkeypatch.setattr(basis, "_MOST_CURVE_VALUES", 1)

    def error():
        model = learned_model(sample, (), SharedWork())
        return np.std(model.means(0) - mean)

    with_the_tail = error()
    monkeypatch.setattr(
        Curves, "with_merged_tail", lambda self, n, _: self._replace(loadings=self.loadings[:, :n])
    )
    assert with_the_tail < 0.75 * error()


def test_the_estimators_of_one_sample_share_one_model():
    sample = random_sample(0, n=200, dimension=2)
    shared = SharedWork()
    models = [
        from_label("estimator", label).__fit_sharing__(sample, None, shared).weighted_estimate.model
        for label in ("balancing", "balancing(estimand=ate)", "nearest(correction=learned)")
    ]
    assert models[0] is models[1] is models[2]


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_learned_correction_is_the_ridge_regression_on_the_matches_arms(estimand):
    sample = random_sample(0, n=150, dimension=2)
    fitted = fit(sample, f"nearest(correction=learned, estimand={estimand})")
    model = fitted.weighted_estimate.model
    in_pool = {"att": ~sample.treatment, "atc": sample.treatment}.get(estimand, np.ones(150, bool))
    full = full_columns(model.columns)
    roots = np.diag(np.r_[model.prior.doubtful**-0.5, 0, 0])
    stacked = np.r_[sample.outcome[in_pool], np.zeros(len(roots))]
    coefficients = np.linalg.lstsq(np.r_[full[in_pool], roots], stacked)[0]

    signed = np.where(sample.treatment, 1, -1) * fitted.weights() / fitted.n_matched
    contrasts = full_columns(model.columns.in_arm(1)) - full_columns(model.columns.in_arm(0))
    imbalance = signed @ full - contrasts[fitted.matched].mean(axis=0)
    expected = signed @ sample.outcome - imbalance @ coefficients
    assert fitted.estimate == pytest.approx(expected, abs=1e-6)


def test_scikit_learn_is_imported_only_when_needed():
    code = (
        "import sys; from matchboot.study.catalog import built_ins as b; import matchboot.extend\n"
        "b('dgp'), b('estimator'), b('method'); print('sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"False\n"
