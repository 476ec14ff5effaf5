"""Blocks of replications, and the rows that they give."""

import numpy as np
import pytest

from matchboot.execution.commands.preparation import RunRequest
from matchboot.execution.worker.batch import Batch, compute
from matchboot.store.partition import SCHEMA
from matchboot.store.row import Row
from matchboot.study.replication import Replicator


@pytest.mark.parametrize(
    "dgp",
    [
        {"name": "abadie-imbens", "n": 150, "alpha": 2},
        {"name": "walsh", "n": 77, "alpha": 1, "mean": "quadratic"},  # small resamples fail
        {"name": "walsh", "n": 12, "alpha": 4},  # and so do fits
    ],
)
def test_a_block_gives_the_rows_of_single_replications_to_the_last_bit(dgp):
    estimators = [{"name": "nearest", "estimand": ["att", "ate"], "correction": ["none", "linear"]}]
    methods = [
        {"name": "weighted", "weights": ["mammen", "rademacher"], "resamples": 45},
        {"name": ["efron", "m-out-of-n"], "resamples": 45, "interval": ["normal", "basic"]},
        {"name": ["separate", "sample", "subsampling"], "resamples": 45},
    ]
    study = {"seed": 3, "replications": 19, "dgp": [dgp], "estimator": estimators}
    plan = RunRequest(study | {"method": methods}).plan_workflow()[0]
    (design,) = plan.designs
    replicator = Replicator(plan.seed, design, design.cells, {})
    found = replicator.block(range(19)).rows  # more than one set of lanes
    np.testing.assert_equal(found, [[one.row for one in replicator.outcomes(k)] for k in range(19)])
    assert {row[-1] is None for rows in found for row in rows} == {True, design.n > 100}


def test_a_batch_that_is_out_of_time_still_gives_one_replication():
    study = {"seed": 3, "replications": 9, "dgp": [{"name": "abadie-imbens", "n": 50, "alpha": 1}]}
    plan = RunRequest(study | {"method": [{"name": "efron", "resamples": 20}]}).plan_workflow()[0]
    late = Batch(plan.seed, plan.designs[0], {}, 4, 9, seconds=-1.0)
    assert len([*compute(late, lambda _: None)]) == 1


def test_a_row_has_the_stored_columns_in_their_order():
    assert list(Row._fields) == SCHEMA.names
