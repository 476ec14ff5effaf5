"""Checking that every fast path gives what the plain loop over resamples gives.

A fast path is a quicker way to repeat an estimator on resamples. The plain loop, which fits the
estimator on one resample after another, defines the right result.
"""

import copy
from itertools import product

import numpy as np

from matchboot.compiled.jit_modes import jit_mode
from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.resampling.base import Resamples, Scheme
from matchboot.resampling.clusters import ByCluster
from matchboot.resampling.given import GivenResamples
from matchboot.resampling.repeat import PlainLoop, ResampleBackend, ResampleRequest, fast_paths
from matchboot.resampling.strata import ByArm, Pooled, TreatedOnly
from matchboot.study.conformance.common import require
from matchboot.study.conformance.samples import seeded_rng

_N_RESAMPLES = 6
_N_RESAMPLES_IF_RANDOM = 80  # if an estimator draws random numbers, only means can be compared
_RELATIVE_TOLERANCE = 1e-5
_ABSOLUTE_TOLERANCE = 1e-8
_STANDARD_ERRORS_ALLOWED = 5  # between the means of two random results


def compare_fast_paths(fit: Fit, *, is_random: bool) -> set[str]:
    """Compare each fast path that applies with the plain loop, on the same resamples.

    ``is_random`` says whether the estimator draws random numbers. Return the names of the paths
    that were compared on resamples of which most gave a value.
    """
    count = _N_RESAMPLES_IF_RANDOM if is_random else _N_RESAMPLES
    compared = set()
    for request in _requests(fit, count):
        resamples = next(request.scheme.draw(fit.sample, fit.order, count, seeded_rng()))
        with jit_mode("small"):  # the mode for small samples, in which the most paths apply
            paths = [path for path in fast_paths() if path.applies(fit, request)]
        for path in paths:
            fast = _results_of(path, fit, request, resamples)
            plain = _results_of(PlainLoop, fit, request, resamples)
            if is_random:  # the path and the loop use different random numbers, as to break ties
                agree = _means_agree(fast, plain)
            else:
                agree = _values_agree(fast, plain)
                if path.run is not ResampleBackend.run:  # the path can draw its own resamples too
                    on_own_draws = path(fit, request, seeded_rng()).run(count).estimates
                    agree &= _values_agree(on_own_draws, plain[0])
            where = f"{path.__name__} on {type(request.scheme).__name__} resamples"
            require(fit.estimator, agree, f"must agree with the plain loop, and {where} does not")
            if np.isfinite(plain).mean() > 0.5:  # agreeing on NaNs shows little
                compared.add(path.__name__)
    return compared


def _requests(fit: Fit, count: int) -> list[ResampleRequest]:
    """Return a request for each scheme, with and without a refitted score and an SE."""
    has_score = "score" in fit.estimator.__capabilities__.provides
    refit_options = [True, False] if has_score else [True]
    se_options = [False] if fit.se is None else [False, True]
    combinations = product(_schemes(fit.sample, count), refit_options, se_options)
    return [ResampleRequest(scheme, refit=refit, se=se) for scheme, refit, se in combinations]


def _schemes(sample: Sample, count: int) -> list[Scheme]:
    """Return one scheme of each kind. The last has ``count`` given resamples of unequal sizes."""
    n = sample.n
    clustered = copy.copy(sample)
    clustered.clusters = seeded_rng().integers(0, n // 4, n)
    sizes = seeded_rng().integers(n // 2, 2 * n, count)
    rng = seeded_rng()
    return [
        ByArm(sample.n_control, sample.n_treated),
        ByArm(sample.n_control // 4, sample.n_treated // 4),
        ByArm(sample.n_control // 2, sample.n_treated // 2, with_replacement=False),
        Pooled(n),
        TreatedOnly(sample.n_treated),
        ByCluster(clustered),
        GivenResamples([rng.integers(0, n, size) for size in sizes]),
    ]


def _results_of(
    backend: type[ResampleBackend], fit: Fit, request: ResampleRequest, resamples: Resamples
) -> Floats:
    """Return a column for each resample: a row of estimates, and a row of SEs if requested."""
    estimates, ses = backend(fit, request, seeded_rng()).repeat_on(resamples)
    rows = [estimates, ses] if request.se else [estimates]
    return np.array(rows, dtype=np.float64)


def _values_agree(fast: Floats, plain: Floats) -> bool:
    return np.allclose(
        fast, plain, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE, equal_nan=True
    )


def _means_agree(fast: Floats, plain: Floats) -> bool:
    """Say whether, in each row, the mean difference is within a few standard errors of 0."""
    has_values = np.isfinite(fast + plain).all(axis=0)
    differences = (fast - plain)[:, has_values]
    n_resamples = differences.shape[1]
    allowed = _STANDARD_ERRORS_ALLOWED * differences.std(axis=1) / n_resamples**0.5
    return bool((abs(differences.mean(axis=1)) <= allowed + _ABSOLUTE_TOLERANCE).all())
