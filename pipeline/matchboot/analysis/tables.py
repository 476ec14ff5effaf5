"""The summary as the terminal shows it: methods down, alpha across, the target on top."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from matchboot.analysis.names import Names
from matchboot.analysis.summary import Summary
from matchboot.analysis.verdicts import judged
from matchboot.core.arrays import Ints
from matchboot.core.labels import canonical, format_alpha, format_label, parse_label
from matchboot.store.plan import Part

_MOST_COLUMNS = 9
_LONG_LABEL = 60


@dataclass(frozen=True)
class Panel:
    """The cells of one table: one DGP and estimator, at one N unless all fit side by side."""

    dgp: str
    estimator: str
    n: int | None
    cells: pd.DataFrame

    @property
    def title(self) -> str:
        """What the cells have in common."""
        return f"{self.dgp}, {self.estimator}" + ("" if self.n is None else f", N = {self.n:,}")

    @cached_property
    def _layout(self) -> tuple[tuple[Ints, list[int]], "pd.Index[str]", "pd.Index[str]"]:
        """Each cell's row and column, and their headings."""
        designs = list(zip(self.cells["n"].tolist(), self.cells["alpha"].tolist(), strict=True))
        across, (down, methods) = list(dict.fromkeys(designs)), pd.factorize(self.cells["method"])
        size = "" if self.n is not None else "N={:,} "
        headings = [
            f"{size.format(n)}alpha={format_alpha(a)}".replace("=alpha", "") for n, a in across
        ]
        if len(set(headings)) < len(headings):
            headings = [f"{size.format(n)}alpha={alpha:.12g}" for n, alpha in across]
        places = down, [across.index(design) for design in designs]
        return places, pd.Index(list(methods)), pd.Index(headings)

    def grid(self, column: str) -> pd.DataFrame:
        """Spread a column of the summary: methods down, designs across."""
        places, methods, headings = self._layout
        values = np.full((len(methods), len(headings)), np.nan)
        values[places] = self.cells[column].to_numpy(float)
        return pd.DataFrame(values, index=methods, columns=headings)

    def best(self, column: str, *, conditional: bool | None = None) -> "pd.Series[float]":
        """Return a measure of the estimator, from the method that gave most values in each design.

        Methods that are scored against the sample's own effect count only if ``conditional`` says
        so, or, by default, where there is no other.
        """
        given = self.grid("conditional").to_numpy()
        count = (self.grid("replications") - self.grid("failures")).to_numpy()
        rank = np.nan_to_num(count + 1e9 * (given == bool(conditional)), nan=-1)
        values, rows = self.grid(column), rank.argmax(axis=0)
        picked, kinds = (a[rows, range(len(rows))] for a in (values.to_numpy(), given))
        return pd.Series(
            picked if conditional is None else np.where(kinds == conditional, picked, np.nan),
            values.columns,
        )

    def variances(self) -> tuple[pd.DataFrame, pd.DataFrame, int]:
        """Return the targets above the methods' mean variances, their SEs, and how many targets."""
        values: dict[str, pd.Series[float]] = {}
        errors = {}
        for conditional in sorted(set(self.cells["conditional"])):
            for name in ("exact", "limit", "empirical"):
                row, title = (
                    self.best(f"{name}_variance", conditional=conditional),
                    f"{name} variance",
                )
                if row.isna().all() or (
                    title in values and np.allclose(row, values[title], equal_nan=True)
                ):
                    continue
                values[title := title + ", given X" * conditional] = row
                if name == "empirical":
                    errors[title] = self.best("empirical_variance_mcse", conditional=conditional)
        table = pd.concat([pd.DataFrame(values).T, self.grid("mean_variance")])
        ses = pd.concat([pd.DataFrame(errors).T, self.grid("mean_variance_mcse")])
        return table, ses.reindex(table.index), len(values)


def panels(summary: pd.DataFrame) -> Iterator[Panel]:
    """Cut a summary into tables."""
    short = short_labels(summary.dgp)
    for (dgp, estimator), cells in summary.groupby(["dgp", "estimator"], sort=False):
        several = cells.n.nunique() > 1
        if several and len(cells[["n", "alpha"]].drop_duplicates()) <= _MOST_COLUMNS:
            yield Panel(short[str(dgp)], str(estimator), None, cells)
        else:
            for n in sorted(cells.n.unique()):
                yield Panel(short[str(dgp)], str(estimator), int(n), cells[cells.n == n])


def short_labels(labels: Iterable[str]) -> dict[str, str]:
    """Shorten long labels for display, by the parameters that all labels of their name share."""
    parsed = {label: parse_label(label) for label in set(labels)}
    short = {}
    for label, (name, own) in parsed.items():
        short[label] = label
        if len(label) > _LONG_LABEL:
            kin = [other for same, other in parsed.values() if same == name]
            short[label] = format_label(
                name, {k: v for k, v in own.items() if any(o.get(k) != v for o in kin)}
            )
    return short if len(set(short.values())) == len(short) else {label: label for label in short}


def contrasts(parts: Iterable[Part]) -> dict[str, str]:
    """Name DGPs or estimators for small panels: by the parameters that tell them apart."""
    known = {part.label: part for part in parts}
    names = short_labels(known)
    for label, part in known.items():
        kin = [other for other in known.values() if other.name == part.name]
        keys = {key for other in kin for key in parse_label(other.label)[1]}
        varied = {
            key: part.parameters[key]
            for key in keys
            if any(o.parameters[key] != part.parameters[key] for o in kin)
        }
        if varied:
            text = format_label(part.name, varied)
            names[label] = text[len(part.name) + 1 : -1] if len(kin) == len(known) else text
    return names


def presented(summary: Summary) -> pd.DataFrame:
    """Return the summary judged, with 0 for no alpha, and ``draws`` naming its random numbers."""
    draws = [
        design.common or json.dumps(canonical([design.dgp.label, design.n, design.alpha]))
        for design, _ in summary.plan.cells()
    ]
    return judged(summary.frame.fillna({"alpha": 0.0})).assign(draws=draws)


def default_notes(names: Names, kind: str, labels: Iterable[str]) -> list[str]:
    """Say what a bare name stands for, where it stands beside its variants."""
    return [
        f"{names.value(kind, label)} has {format_label('', defaults)[1:-1]}."
        for label in dict.fromkeys(labels)
        if (defaults := names.defaults(kind, label))
    ]


def digits_for(values: pd.DataFrame) -> int:
    """Return the decimals that show a table's typical value to about three digits."""
    sizes = np.abs(values.to_numpy(dtype=float))
    sizes = sizes[sizes > 0]
    return int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12)) if len(sizes) else 2
