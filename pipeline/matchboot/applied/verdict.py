"""The audit's verdict, in words."""

import textwrap

import pandas as pd

from matchboot.analysis.tables import NOMINAL, judged
from matchboot.core.text import columns, number

_LIMITS = (
    "Limits: the audit keeps your covariates, but its treatment and outcomes come from fitted "
    "models, with a constant effect and nothing unobserved. A method that fails here is suspect on "
    "your data. One that passes may still fail, and no audit can detect confounding."
)
_MOST_FAILURES = 0.1
_FEWEST = 10
_WIDE = 1.5  # SE/SD beyond which intervals are too long, whatever few replications can show


def verdict(summary: pd.DataFrame) -> str:
    """Tabulate coverage under each outcome model, and name what covers under all."""
    frame = judged(summary)
    if frame.replications.min() < _FEWEST:
        return f"A verdict needs at least {_FEWEST} replications. Run again with more."
    frame["unreliable"] = frame.failures > _MOST_FAILURES * frame.replications
    models = list(frame.model.unique())
    rows = [
        ["", *(cell for model in models for cell in (f"{model} model", "", "")), ""],
        ["", *["coverage (MCSE)", "SE/SD", "bias/SD"] * len(models), "verdict"],
    ]
    passing = {}
    for estimator, own in frame.groupby("estimator", sort=False):
        rows.append([str(estimator)])
        for method, cells in own.groupby("method", sort=False):
            sd = (cells.rmse**2 - cells.bias**2) ** 0.5
            figures = zip(
                cells.interval_coverage_95,
                cells.interval_coverage_95_mcse,
                cells.mean_se / sd,
                cells.bias / sd,
                strict=True,
            )
            shown = [
                (f"{number(c, 3)} ({number(e, 3)})" if c == c else "", number(s, 2), number(b, 2))
                for c, e, s, b in figures
            ]
            word = _word(cells)
            rows.append([f"  {method}", *(cell for three in shown for cell in three), word])
            if word in ("covers", "conservative"):
                passing[f"{estimator} with {method}"] = (
                    (cells.interval_coverage_95 - NOMINAL).abs().max(),
                    cells.mean_se.mean(),
                )
    if passing:
        best = min(passing, key=lambda name: passing[name])
        finding = (
            f"Verdict: {len(passing)} of {len(frame) // len(models)} pairs of estimator and "
            f"method reach {NOMINAL:.0%} coverage under both outcome models, within Monte Carlo "
            f"error. The nearest to it is {best}; differences under two MCSEs mean little."
        )
    else:
        finding = (
            f"Verdict: nothing tried reaches {NOMINAL:.0%} coverage under both outcome models. "
            "Where bias/SD is large the fault is the estimator's, and no standard error mends it."
        )
    if (coarse := frame.replications.min()) < 400:
        finding += f" With only {coarse} replications, a sizeable shortfall can go unseen."
    texts = (textwrap.fill(text, 100, break_on_hyphens=False) for text in (finding, _LIMITS))
    return "\n\n".join([columns(rows), *texts])


def _word(cells: pd.DataFrame) -> str:
    if cells.unreliable.any():
        return f"no value in {(cells.failures / cells.replications).max():.0%}"
    if (cells.verdict < 0).any():
        return "under-covers"
    return (
        "conservative"
        if (cells.verdict > 0).any() or (cells.variance_ratio > _WIDE**2).any()
        else "covers"
    )
