"""The search that measures every distance, against a k-d tree."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from matchboot.matching.brute_force import beats_a_tree
from support import fit, random_sample


def test_many_dimensions_are_compared_and_give_the_trees_matches():
    sample = random_sample(6, 8000, 20)
    fitted = fit(sample, "nearest(metric=euclidean, neighbors=2)")
    x, y, w = sample.covariates, sample.outcome, sample.treatment
    assert beats_a_tree(fitted.space.z, fitted.space.arm(0))
    assert not beats_a_tree(x[:, :2] @ np.ones((2, 20)), np.arange(8000))
    nearest = KDTree(x[~w]).query(x[w], 2)[1]
    assert fitted.estimate == pytest.approx((y[w] - y[~w][nearest].mean(axis=1)).mean())
