"""Times to an event, survey strata and several arms: their coverage, and the cost of curves."""

import os
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import matchboot
from benchmarks import cohorts
from benchmarks.timing import race, show

_STUDIES = [(design, "balancing") for design in cohorts.CALLS]
_STUDIES += [(cohorts.proportional, "pairs(caliper=0.2)")]
_STUDIES += [(design, "ipw") for design in (cohorts.proportional, cohorts.three_arms)]


def _result(design, estimator, n, seed):
    """Return the best line on one sample, and the controls' band at the horizon."""
    frame = design(np.random.default_rng([2027, seed]), n)
    call = cohorts.ROLES | cohorts.CALLS[design]
    with warnings.catch_warnings(action="ignore"):
        result = matchboot.estimate(frame, **call, estimator=estimator)
    row = vars(result.best_line)
    if result.horizon is not None:
        row |= result.curves.loc[result.horizon, ["control_lower", "control_upper"]].to_dict()
    return row


def clinical_coverage():
    """the 95% interval on 500 samples of 800: hazard ratios, censoring, strata and three arms"""
    n_samples = int(os.environ.get("SAMPLES", "500"))
    with ProcessPoolExecutor() as pool:
        for design, estimator in _STUDIES:
            analyse = partial(_result, design, estimator, 800)
            rows = pd.DataFrame(pool.map(analyse, range(n_samples), chunksize=10))
            truth = cohorts.truth(design)
            covers = (rows.lower <= truth) & (truth <= rows.upper)
            text = (
                f"  {design.__name__}, {estimator}: covers {covers.mean():.3f}; bias "
                f"{(rows.estimate.mean() - truth) / rows.estimate.std():+.2f} SDs; recommended "
                f"{rows.recommended.mean():.3f}"
            )
            if "control_lower" in rows:
                large = design(np.random.default_rng(1), 1_000_000)
                share = 1 - large.y0[large.treat == 1].mean()
                in_band = (rows.control_lower <= share) & (share <= rows.control_upper)
                text += f"; the controls' band covers {in_band.mean():.3f}"
            print(text, flush=True)


def _peak_megabytes(run):
    tracemalloc.start()
    run()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def curves_cost():
    """estimate with censored times, curves and bands, beside the same call with a 0/1 outcome"""
    warnings.simplefilter("ignore")
    seconds = []
    for n in (10_000, 100_000):
        frame = cohorts.reversal(np.random.default_rng(0), n)
        plain = partial(matchboot.estimate, frame, **cohorts.ROLES, outcome="status")
        timed = partial(plain, time="time", horizon=cohorts.HORIZON)
        with_times, without = race(timed, plain, rounds=3)
        show(f"{n:,} rows", with_times, "a plain outcome", without, target=0.5)
        print(f"  peak memory: {_peak_megabytes(timed):.0f} MB; {_peak_megabytes(plain):.0f} MB")
        seconds.append(with_times)
    print(f"  ten times the rows take {seconds[1] / seconds[0]:.1f} times as long (target 15)")


BENCHMARKS = [curves_cost]
ON_REQUEST = [clinical_coverage]
