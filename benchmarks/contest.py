"""The default estimate on five public benchmarks with a known effect, beside other methods.

$CONTESTS names a folder with a subfolder for each benchmark. docs/which-method.md says what those
hold. The draws that the method was tuned on are left out, unless $DRAWS is "tuning".
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import matchboot

OURS = "balancing"
ENDS = ["estimate", "lower", "upper"]


class Contest(NamedTuple):
    """One benchmark: its true effects by estimand, and the draws for tuning and for reporting."""

    name: str
    truths: dict[str, str]
    target: str
    last_tuning_draw: int
    first_reported_draw: int


CONTESTS = [
    Contest("acic-2016", {"att": "satt"}, "sample", 1, 2),
    Contest("acic-2017", {"att": "satt"}, "sample", 32, 33),
    Contest("acic-2019", {"ate": "ate"}, "population", 20, 41),
    Contest("ihdp", {"att": "satt", "ate": "sate"}, "sample", 25, 26),
    Contest("realcause-psid", {"att": "catt", "ate": "cate"}, "population", 25, 26),
]


def truths_of(folder, contest):
    """Return a row for each data set and estimand that is scored."""
    rows = pd.read_csv(folder / "truth.csv")
    if os.environ.get("DRAWS") == "tuning":
        rows = rows[rows.draw <= contest.last_tuning_draw]
    else:
        rows = rows[rows.draw >= contest.first_reported_draw]
    if "own_seed" in rows:  # The other data sets repeat these seeds.
        rows = rows[rows.own_seed]
    return pd.concat(
        rows.assign(estimand=estimand, truth=rows[column])
        for estimand, column in contest.truths.items()
    )


@cache
def read(path):
    return pd.read_parquet(path)


def answer(folder, target, row):
    """Call ``estimate`` with its defaults on one data set."""
    name = f"covariates_{row['covariates']}" if "covariates" in row else "covariates"
    covariates = read(folder / f"{name}.parquet")
    draws = read(folder / "draws.parquet")
    draw = draws[(draws.setting == row["setting"]) & (draws.draw == row["draw"])]
    if "unit" in draw:
        covariates = covariates.iloc[draw.unit]
    covariates = covariates.loc[:, covariates.nunique() > 1]
    frame = covariates.assign(y=draw.y.to_numpy(), z=draw.z.to_numpy()).reset_index(drop=True)
    options = {"outcome": "y", "treatment": "z", "covariates": list(covariates), "quiet": True}
    with warnings.catch_warnings(action="ignore"):
        result = matchboot.estimate(
            frame, **options, estimator=OURS, estimand=row["estimand"], target=target
        )
    line = result.bias_aware
    return row | {key: getattr(line, key) for key in ENDS} | {"recommended": line.recommended}


def scores(answers):
    """Judge answers in SDs of the outcome. The interval score is Gneiting and Raftery's (2007)."""
    error, lower, upper = ((answers[key] - answers.truth) / answers.sd for key in ENDS)
    miss = np.maximum(lower, 0) + np.maximum(-upper, 0)
    return pd.Series(
        {
            "data sets": len(answers),
            "rmse": np.sqrt((error**2).mean()),
            "covers": (miss == 0).mean(),
            "length": (upper - lower).mean(),
            "score": (upper - lower + 40 * miss).mean(),
        }
    )


def beside_peers(ours, peers):
    """Score each peer on the data sets that it answered, with our RMSE on those same sets."""
    keys = [key for key in ("setting", "draw", "estimand") if key in peers]
    rows = {OURS: scores(ours)}
    for method, answers in peers.groupby("method"):
        both = ours.merge(answers[[*keys, *ENDS]], on=keys, suffixes=("_ours", ""))
        if len(both):
            rows[method] = scores(both)
            our_rmse = scores(both.assign(estimate=both.estimate_ours))["rmse"]
            rows[method]["our rmse over its"] = our_rmse / rows[method]["rmse"]
    return pd.DataFrame(rows).T.sort_values("rmse")


def beside_entries(ours, entries):
    """Rank us among a contest's entries, of which only each setting's RMSE is known."""
    by_setting = ours.assign(sd=1).groupby("setting").apply(scores, include_groups=False)
    of_ours = by_setting.reset_index().assign(method=OURS, coverage=by_setting.covers.to_numpy())
    rows = pd.concat([entries[entries.setting.isin(by_setting.index)], of_ours])
    of_bart = rows[rows.method == "BART"].set_index("setting").rmse
    rows["rmse over BART's"] = rows.rmse / rows.setting.map(of_bart)
    table = rows.groupby("method")[["rmse over BART's", "coverage"]].mean()
    return table.sort_values("rmse over BART's")


def contest():
    """the default on ACIC 2016, 2017 and 2019, IHDP and RealCause's PSID, in $CONTESTS"""
    if "CONTESTS" not in os.environ:
        print("  Set $CONTESTS to the folder. docs/which-method.md says what it holds.")
        return
    for each in CONTESTS:
        folder = Path(os.environ["CONTESTS"], each.name)
        rows = truths_of(folder, each).to_dict("records")
        with ProcessPoolExecutor() as pool:
            answers = pool.map(answer, [folder] * len(rows), [each.target] * len(rows), rows)
            ours = pd.DataFrame(answers)

        for estimand, of_estimand in ours.groupby("estimand"):
            recommended = of_estimand.recommended.mean()
            print(f"\n  {each.name}, {estimand.upper()}: {recommended:.1%} are recommended")
            for file in sorted(folder.glob("*.csv")):
                others = pd.read_csv(file)
                if "method" in others:
                    compare = beside_peers if "estimate" in others else beside_entries
                    table = compare(of_estimand, others)
                    print(table.to_string(float_format="{:.4g}".format), flush=True)


ON_REQUEST = [contest]
