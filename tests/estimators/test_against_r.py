"""Every stored value of R's Matching and MatchIt."""

from importlib import resources

import numpy as np
import pandas as pd
import pytest

import matchboot
from matchboot.models.logit import fit_logit
from support import REFERENCE, apply, fit, reference_sample

MATCHING = pd.read_csv(REFERENCE / "matching.csv")
PROPENSITY = pd.read_csv(REFERENCE / "propensity.csv")
COEFFICIENTS = pd.read_csv(REFERENCE / "propensity_coefficients.csv")
ESTIMATOR = ["file", "estimand", "neighbours", "metric", "bias_adjustment"]


@pytest.mark.parametrize(
    ("key", "rows"),
    list(MATCHING.groupby(ESTIMATOR)),
    ids=lambda v: str(v) if isinstance(v, tuple) else "",
)
def test_matching(key, rows):
    file, estimand, neighbors, metric, adjustment = key
    correction = {"none": "none", "linear": "matched-linear"}[adjustment]
    label = (
        f"estimand={estimand.lower()}, neighbors={neighbors}, metric={metric}, "
        f"correction={correction}"
    )
    fitted = fit(reference_sample(file), f"nearest({label})")
    for row in rows.itertuples():
        method = (
            f"sigma={row.variance}, target={row.target}, neighbors={row.variance_neighbours or 1}"
        )
        assert fitted.estimate == pytest.approx(row.estimate, rel=1e-8)
        assert apply(fitted, f"abadie-imbens({method})").variance ** 0.5 == pytest.approx(
            row.se, rel=1e-8
        )
        assert len(fitted.matches().unit) == row.n_links


@pytest.mark.parametrize("row", list(PROPENSITY.itertuples()), ids=lambda row: str(row.Index))
def test_pairs(row):
    order = "data" if row.method == "optimal" else row.order
    caliper = "none" if np.isnan(row.caliper_sd) else row.caliper_sd
    distance = {"probability": "probability", "linear": "logit"}[row.scale]
    label = f"pairs(algorithm={row.method}, order={order}, caliper={caliper}, distance={distance})"
    fitted = fit(reference_sample(row.file), label)
    assert fitted.n_matched == row.n_pairs
    assert fitted.total_distance == pytest.approx(row.total_distance, rel=1e-8)
    if row.method == "greedy" and not row.tie_sensitive:
        assert fitted.estimate == pytest.approx(row.att, rel=1e-8)
        variance = (
            apply(fitted, "paired(resamples=exact)").variance * row.n_pairs / (row.n_pairs - 1)
        )
        assert variance**0.5 == pytest.approx(row.se, rel=1e-8)


@pytest.mark.parametrize("file", COEFFICIENTS.file.unique())
def test_logit_coefficients(file):
    sample = reference_sample(file)
    standardized, x = fit_logit(sample).coefficients, sample.covariates
    slopes = standardized[1:] / x.std(axis=0, ddof=1)
    ours = [standardized[0] - slopes @ x.mean(axis=0), *slopes]
    assert ours == pytest.approx(
        list(COEFFICIENTS[COEFFICIENTS.file == file].coefficient), rel=1e-8
    )


@pytest.mark.filterwarnings("ignore::matchboot.MatchbootWarning")
@pytest.mark.parametrize(
    ("estimator", "method", "stata"),
    [
        ("nearest(metric=propensity)", "abadie-imbens", (-229.4492, 25.88746)),
        (
            "nearest(metric=mahalanobis, correction=matched-linear, "
            'exact=["mmarried", "prenatal1"], '
            'adjust=["mage", "fage", "medu"])',
            "abadie-imbens(neighbors=2)",
            (-210.0558, 29.32803),
        ),
    ],
)
def test_teffects_on_the_births_of_cattaneo(estimator, method, stata):
    """Stata's output is from Mendez (2026). statsmodels comes with the data."""
    (file,) = resources.files("statsmodels").glob("treatment/tests/results/cataneo2.csv")
    found = matchboot.estimate(
        file,
        outcome="bweight",
        treatment="mbsmoke_",
        covariates="mmarried,mage,fage,medu,prenatal1",
        estimator=estimator,
        methods=method,
        estimand="ate",
    )
    assert (found.estimate, found.se) == pytest.approx(stata, abs=5e-5)
