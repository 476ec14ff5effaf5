"""What an applied paper needs: its cost beside a plain estimate, and its coverage."""

import os
import warnings
from functools import partial

import numpy as np
import pandas as pd

import matchboot
from benchmarks.timing import COMMAND, measured, race, show

ROLES = {"outcome": "y", "treatment": "w", "covariates": "a,b,c"}


def _patients(rng, n):
    """The effect is 1, and the outcome is linear."""
    x = rng.normal(size=(n, 3)) + 0.5 * rng.normal(size=(n, 1))
    w = rng.random(n) < 1 / (1 + np.exp(0.6 - 0.7 * x[:, 0] - 0.3 * x[:, 1]))
    y = w + x @ [1, 0.5, -0.5] + rng.normal(size=n)
    return pd.DataFrame(x, columns=[*"abc"]).assign(w=w * 1, y=y)


def _imputed(rng, frame, count):
    """Hide a confounder at random, given the outcome, and draw it from each arm's posterior."""
    lacks = rng.random(len(frame)) < 1 / (1 + np.exp(1.2 - 0.4 * frame.y - 0.4 * frame.b))
    x, copies = np.column_stack([np.ones(len(frame)), frame[["b", "c", "y"]]]), []
    for number in range(count):
        filled = frame.a.to_numpy().copy()
        for arm in (frame.w == 0, frame.w == 1):
            seen, unseen = (arm & ~lacks).to_numpy(), (arm & lacks).to_numpy()
            slopes, (squares,), _, _ = np.linalg.lstsq(x[seen], filled[seen])
            noise = squares / rng.chisquare(seen.sum() - 4)
            slopes = rng.multivariate_normal(slopes, noise * np.linalg.inv(x[seen].T @ x[seen]))
            filled[unseen] = rng.normal(x[unseen] @ slopes, noise**0.5)
        copies.append(frame.assign(a=filled, copy=number + 1))
    return pd.concat(copies, ignore_index=True)


def applied_cost():
    """`balance` on $RHC, and five imputations, beside plain estimates"""
    if rhc := os.environ.get("RHC"):
        columns = pd.read_csv(rhc, nrows=1).columns[4:54]
        words = [rhc, "--treatment", "rhc", "--covariates", ",".join(columns)]
        commands = ["balance"], ["estimate", "--outcome", "death_30"]
        ours, plain = race(
            *(partial(measured, *COMMAND, *one, *words) for one in commands), rounds=2
        )
        show("balance", ours, "estimate", plain, 1)
    rng = np.random.default_rng(0)
    stacked = _imputed(rng, _patients(rng, 3000), 5)
    estimate = partial(matchboot.estimate, **ROLES, quiet=True)
    with warnings.catch_warnings(action="ignore"):
        five, one = race(
            lambda: estimate(stacked, imputation="copy"),
            lambda: [estimate(stacked[stacked["copy"] == at + 1]) for at in range(5)],
            rounds=9,
        )
    show("five imputations", five, "five estimates", one, 1)


def applied_coverage():
    """the default 95% interval on 500 samples: imputations, subgroups' difference, three arms"""
    rng, found = np.random.default_rng(1987), []
    estimate = partial(matchboot.estimate, **ROLES, estimator="balancing", quiet=True)
    warnings.simplefilter("ignore")
    for _ in range(500):
        pooled = estimate(_imputed(rng, _patients(rng, 500), 5), imputation="copy")
        frame = _patients(rng, 900)
        frame["g"] = rng.random(900) < 0.5
        frame["y"] += 0.5 * frame.g * frame.w + np.sin(2 * frame.a)
        groups = estimate(frame, by="g")
        odds = np.exp(np.column_stack([0 * frame.a, 0.6 * frame.a - 0.4, -0.6 * frame.b - 0.4]))
        arm = np.argmax(np.log(odds) + rng.gumbel(size=odds.shape), axis=1)
        y = frame.a**2 / 2 + frame.b - frame.c + arm + rng.normal(size=900)
        arms = estimate(frame.assign(w=arm, y=y), control=0)
        lines = {"five imputations": (pooled.best_line, 1), "subgroups": (groups.contrasts[0], 0.5)}
        lines |= {f"arm {one.treated}": (one.best_line, int(one.treated)) for one in arms}
        found.append({key: one.lower <= truth <= one.upper for key, (one, truth) in lines.items()})
    for what, share in pd.DataFrame(found).mean().items():
        print(f"  {what}: {share:.3f} (Monte Carlo SE {(share * (1 - share) / 500) ** 0.5:.3f})")


BENCHMARKS = [applied_cost]
ON_REQUEST = [applied_coverage]
