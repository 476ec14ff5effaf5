"""The summary in the papers' layout: methods down, alpha across, the target on top."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.labels import format_alpha

NOMINAL = 0.95
_MOST_COLUMNS = 9


class Panel(NamedTuple):
    """The cells of one table: one DGP and estimator, at one N unless all fit side by side."""

    dgp: str
    estimator: str
    n: int | None
    cells: pd.DataFrame

    @property
    def title(self) -> str:
        """What the cells have in common."""
        return f"{self.dgp}, {self.estimator}" + ("" if self.n is None else f", N = {self.n:,}")

    def grid(self, column: str) -> pd.DataFrame:
        """Spread a column of the summary: methods down, designs across."""
        designs = list(dict.fromkeys(zip(self.cells.n, self.cells.alpha, strict=True)))
        wide = self.cells.pivot(index="method", columns=["n", "alpha"], values=column)
        wide = wide.reindex(index=self.cells.method.unique(), columns=designs)
        size = "" if self.n is not None else "N={:,} "
        headings = [f"{size.format(n)}alpha={format_alpha(alpha)}" for n, alpha in designs]
        if len(set(headings)) < len(headings):
            headings = [f"{size.format(n)}alpha={alpha:.12g}" for n, alpha in designs]
        return wide.set_axis([h.replace("=alpha-", "-") for h in headings], axis=1)

    def variances(self) -> tuple[pd.DataFrame, pd.DataFrame, int]:
        """Return the targets above the methods' mean variances, their SEs, and how many targets."""
        values, errors = {}, {}
        conditional = self.cells.set_index("method").get("target", pd.Series(dtype=object)).eq("sample")
        on_sample = set(conditional.index[conditional])
        successes = self.grid("replications") - self.grid("failures")
        for given, suffix in ((False, ""), (True, ", given X")):
            own = successes.loc[[m for m in successes.index if (m in on_sample) == given]]
            if own.empty:
                continue
            best = own.fillna(-1).idxmax()
            for name in ("exact", "limit", "empirical"):
                row = _pick(self.grid(f"{name}_variance"), best)
                if row.notna().any() and not (given and any(np.allclose(row, v, equal_nan=True) for v in values.values())):
                    values[f"{name} variance{suffix}"] = row
                    if name == "empirical":
                        errors[f"{name} variance{suffix}"] = _pick(self.grid("empirical_variance_mcse"), best)
        table = pd.concat([pd.DataFrame(values).T, self.grid("mean_variance")])
        ses = pd.concat([pd.DataFrame(errors).T, self.grid("mean_variance_mcse")])
        return table, ses.reindex(table.index), len(values)


def _pick(grid: pd.DataFrame, rows: "pd.Series[str]") -> "pd.Series[float]":
    return pd.Series({column: grid.loc[row, str(column)] for column, row in rows.items()}, dtype=float)


def panels(summary: pd.DataFrame) -> Iterator[Panel]:
    """Cut a summary into tables."""
    for (dgp, estimator), cells in summary.groupby(["dgp", "estimator"], sort=False):
        several = cells.n.nunique() > 1
        if several and len(cells[["n", "alpha"]].drop_duplicates()) <= _MOST_COLUMNS:
            yield Panel(str(dgp), str(estimator), None, cells)
        else:
            for n in sorted(cells.n.unique()):
                yield Panel(str(dgp), str(estimator), int(n), cells[cells.n == n])


def judged(summary: pd.DataFrame) -> pd.DataFrame:
    """Add ``verdict``: -1 where 95% intervals cover too rarely, 1 too often, and 0 as they should.

    Coverage is off when it is more than three Monte Carlo SEs from 0.95, and in a large study
    more than so many that a right method is flagged anywhere with a chance of about 5%.
    """
    count = (summary.replications - summary.failures).where(lambda successes: successes > 0)
    off = (summary.coverage_95 - NOMINAL).abs() - 0.5 / count
    beyond = off > threshold(summary) * np.sqrt(NOMINAL * (1 - NOMINAL) / count)
    return summary.assign(verdict=np.sign(summary.coverage_95 - NOMINAL) * beyond)


def threshold(summary: pd.DataFrame) -> float:
    """Return how many Monte Carlo SEs from nominal a coverage must be to count as off."""
    most = int(summary.groupby(["estimator", "method"]).size().max())
    return max(3.0, NormalDist().inv_cdf(1 - 0.025 / most))


def digits_for(values: pd.DataFrame) -> int:
    """Return the decimals that show a table's typical value to about three digits."""
    sizes = np.abs(values.to_numpy(dtype=float))
    sizes = sizes[sizes > 0]
    return int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12)) if len(sizes) else 2
