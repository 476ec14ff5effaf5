"""Every estimator, method and fast path against the rules, and the rules against bad code."""

import itertools
import re
from typing import get_args

import numpy as np
import pytest

from matchboot import MatchbootWarning
from matchboot.estimators.fast.neighbors import AnyNeighbors
from matchboot.extend import (
    Capabilities,
    Estimator,
    Fit,
    Method,
    Requirements,
    Variance,
    check_estimator,
    check_method,
)
from matchboot.resampling.repeat import Repeats, fast_paths
from matchboot.study.catalog import built_ins
from support import ROOT

MORE = {  # what no single choice of a word reaches
    "nearest": [
        "correction=learned, estimand=ate, neighbors=2",
        "neighbors=3, estimand=ate, correction=matched-linear",
        "exact=g, caliper=1, estimand=ate, correction=series",
        'adjust=["x1", "x1^2"], correction=linear, trim=0.2',
        "correction=linear, bounded=true",
        'neighbors="n^0.4"',
        "metric=propensity, exact=g, correction=constant, estimand=atc",
    ],
    "kernel": ["bandwidth=auto, estimand=ate"],
    "pairs": ["caliper=0.1", "tolerance=0.05", 'exact=g, ratio=2, caliper="1, x1:1"', "trim=0.2"],
    "efron": ["resamples=exact"],
    "m-out-of-n": ["gamma=auto, interval=studentized"],
    "weighted": ["resamples=exact", "weights=normal, interval=studentized"],
    "separate": ["refit=false"],
}


def labels(kind):
    """Yield each built-in, and each again with every other value of a parameter that is a word."""
    for name, component in built_ins(kind).items():
        fields = component.model_fields
        words = [
            f"{key}={word}"
            for key, field in fields.items()
            for word in get_args(field.annotation)
            if isinstance(word, str) and word != field.default
        ]
        for options in ("", *words, *MORE.get(name, ())):
            few = ["resamples=40"] * ("resamples" in fields and "resamples" not in options)
            yield f"{name}({', '.join(filter(None, [options, *few]))})"


class Means(Estimator):
    """A user's class with influence values."""

    @property
    def __capabilities__(self):
        return Capabilities(provides={"se", "influence"})

    def fit(self, sample, rng):
        y, w = sample.outcome, sample.treatment
        terms = np.where(w, (y - y[w].mean()) / w.sum(), (y[~w].mean() - y) / (~w).sum())
        return Fit(self, sample, y[w].mean() - y[~w].mean(), influence=terms)


class Squares(Method):
    @property
    def __requirements__(self):
        return Requirements(needs={"influence"}, accepts={"weights"})

    def variance(self, fit, case, rng):
        return fit.influence @ fit.influence


@pytest.mark.parametrize("label", list(labels("estimator")))
def test_built_in_estimators(label):
    compared = check_estimator(label)
    assert (
        compared
        or not label.startswith(("nearest", "pairs"))
        or re.search("scale|ratio|bound|distance=maha", label)
    )


@pytest.mark.parametrize("label", list(labels("method")))
def test_built_in_methods(label):
    served = check_method(label, ["nearest(correction=learned)"] if "bias-aware" in label else None)
    if (
        label.startswith(("efron(r", "m-out-of-n(r", "weighted", "plug-in"))
        and "exact" not in label
    ):
        assert {"nearest", "ipw", "aipw", "regression"} <= served


def test_every_fast_path_is_compared_with_the_plain_loop():
    compared = set().union(*map(check_estimator, ["nearest", "pairs"]))
    assert compared == {path.__name__ for path in fast_paths()}


def test_users_code_conforms_and_combines_with_built_ins():
    assert not check_estimator(f"{ROOT}/examples/own-code/designs.py:mean_difference")
    with pytest.warns(MatchbootWarning, match="half_sample.* ignores clusters"):
        assert check_method(f"{ROOT}/examples/studentized/half_sample.py:half_sample(resamples=20)")
    assert "pairs" not in check_method(Squares) >= {"nearest", "aipw"}
    for method in ("plug-in", "weighted", "efron(interval=studentized, resamples=20)"):
        with pytest.warns(MatchbootWarning, match="ignores weights with .*Means"):
            assert check_method(method, [Means])


def test_a_wrong_fast_path_is_caught(monkeypatch):
    right = AnyNeighbors.repeat_on
    for spoil in (lambda e, s: (e * np.nan, s), lambda e, s: (e, None if s is None else s * 1.01)):
        monkeypatch.setattr(
            AnyNeighbors, "repeat_on", lambda *a, spoil=spoil: Repeats(*spoil(*right(*a)))
        )
        with pytest.raises(AssertionError, match=r"nearest\(neighbors=2\) must"):
            check_estimator("nearest(neighbors=2)")


class Sorts(Estimator):
    def fit(self, sample, rng):
        sample.outcome.sort()
        return 1.0


class Unscaled(Means):
    def fit(self, sample, rng):
        fit = super().fit(sample, rng)
        return Fit(self, sample, fit.estimate, se=fit.se, influence=fit.influence * sample.n)


class Poses(Means):
    @property
    def __capabilities__(self):
        return Capabilities(provides={"se", "influence", "matches", "neighbors"})


class Unweighted(Means):
    @property
    def __capabilities__(self):
        return Capabilities(provides={"se", "influence"}, accepts={"weights"})


CALLS = itertools.count()


def counts_calls(sample):
    return next(CALLS)


class IgnoresClusters(Squares):
    @property
    def __requirements__(self):
        return Requirements(needs={"influence"}, accepts={"clusters", "weights"})


class IgnoresWeights(Method):
    @property
    def __requirements__(self):
        return Requirements(accepts={"weights"})

    def variance(self, fit, case, rng):
        return fit.sample.outcome.var() * (1 / fit.sample.n_treated + 1 / fit.sample.n_control)


def crossed_out(sample):
    return "x"


def crossed(fit):
    return Variance(1, intervals={0.9: (-2, 2), 0.95: (-1, 1)})


@pytest.mark.parametrize(
    ("check", "code", "message"),
    [
        (check_estimator, Sorts, "must not change the sample"),
        (check_estimator, Unscaled, "but its SD over resamples"),
        (check_estimator, Unweighted, "must use sample.weights"),
        (check_estimator, Poses, "only built-in estimators"),
        (check_estimator, counts_calls, "must draw from rng alone"),
        (check_method, counts_calls, "must draw from rng alone"),
        (check_estimator, crossed_out, "must be a number"),
        (check_method, crossed, "holds its 90% interval"),
        (check_method, IgnoresClusters, "ignores clusters"),
        (check_method, IgnoresWeights, "ignores weights"),
    ],
)
def test_code_that_breaks_a_rule_is_told_which(check, code, message):
    with pytest.raises(AssertionError, match=f"{code.__name__}.*{message}"):
        check(code)


def test_no_method_asks_for_an_estimators_class():
    asking = re.compile(r"(isinstance|issubclass)\([^)]*\b(Nearest|Pairs|ArmMeans|Ipw|Aipw)")
    files = [
        p for p in ROOT.glob("pipeline/matchboot/**/*.py") if asking.search(p.read_text("utf-8"))
    ]
    assert {path.relative_to(ROOT).parts[2] for path in files} == {"estimators", "study"}
