"""A measure against any parameter, with Monte Carlo bands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from matchboot.core.errors import InputError, counted, listing
from matchboot.core.intervals import wilson
from matchboot.core.labels import format_label, parse_label
from matchboot.core.text import as_names
from matchboot.reporting.layouts import has_no_method
from matchboot.reporting.style import (
    GREY,
    finish,
    grid,
    key,
    log_axis,
    looks,
    styled,
    typeset,
    wrap,
)
from matchboot.results.cells import Cells, Where, values_of
from matchboot.results.formulas import wrapped
from matchboot.results.measures import MEASURES
from matchboot.results.reading import judged_cells, read_summary
from matchboot.store.folder import PathLike
from matchboot.store.plan import KINDS

MOST_PANELS, _MOST_LINES = 24, 20
_Z = 1.96


def plot(
    path: PathLike,
    *,
    x: str,
    measure: str = "interval_coverage_95",
    lines: str | Sequence[str] | None = None,
    where: Where = None,
) -> Figure:
    """Draw a measure of a study against a parameter, with 95% Monte Carlo bands.

    Parameters
    ----------
    path : path
        A results folder.
    x, measure : str
        A parameter, and a column of the summary.
    lines : names of parameters, optional
        By default each estimator and method has a line. Whatever else varies gets panels.
    where : dict, optional
        Chooses cells, as in ``table``.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> matchboot.plot("small", x="alpha", measure="mean_se").savefig("se.pdf")
    """
    cells = judged_cells(read_summary(path))
    with styled():
        figure = curves(cells, cells.select(where), x, measure, as_names(lines))
        return typeset(figure, cells.names.formulas)


def curves(
    cells: Cells, frame: pd.DataFrame, x: str, measure: str, lines: Sequence[str] = ()
) -> Figure:
    """Draw some cells."""
    x, measure, names = cells.key(x, "x"), cells.measure(measure), cells.names
    chosen = [cells.key(name, "lines") for name in lines]
    if frame[x].isna().all() or frame[measure].isna().all():
        raise InputError(f"No cell has a value of both {x} and {measure}. Choose others.")
    aspects = _aspects(cells, frame, {x, *chosen})
    of_line = [names_ for kind, names_ in aspects.items() if kind in KINDS[1:] and not chosen]
    of_line += [[names.setting(k, v) for (v,) in values_of(frame, [k])] for k in chosen]
    of_panel = [names_ for kind, names_ in aspects.items() if kind not in KINDS[1:] or chosen]
    shared = [own[0] for own in (*of_panel, *of_line) if len(set(own)) == 1]
    frame = frame.assign(
        line=_joined(of_line, ", ", len(frame)), panel=_joined(of_panel, "\n", len(frame))
    )
    titles, styles = list(frame.panel.unique()), looks(frame.line)
    if len(titles) > MOST_PANELS or len(styles) > _MOST_LINES:
        others = [name for name in cells.varying(frame) if name != x]
        size = f"{counted(len(titles), 'panel')} and {counted(len(styles), 'line')}"
        raise InputError(
            f"The figure would have {size}, and at most {MOST_PANELS} and {_MOST_LINES} fit. "
            f"Choose values of {listing(others)} with --where."
        )
    values = list(dict.fromkeys(frame[x].dropna().tolist()))
    numbers = sorted(value for value in values if type(value) in (int, float))
    figure, axes = grid(titles, across=3, height=2.2 if len(titles) < 3 else 1.8, sharey=True)
    for panel, (_, own) in zip(axes, frame.groupby("panel", sort=False), strict=True):
        if (level := _nominal(measure)) is not None:
            panel.axhline(level, color=GREY, linewidth=0.6, zorder=1)
        for line, points in own.groupby("line", sort=False):
            style = styles[str(line)]
            if numbers:
                _curve(panel, points, x, measure, style)
            else:
                shift = 0.5 * ((list(styles).index(str(line)) + 0.5) / len(styles) - 0.5)
                _points(
                    panel, points, x, measure, style, {v: at + shift for at, v in enumerate(values)}
                )
        _ticks(panel, numbers, [names.value(x, value) for value in numbers or values], len(titles))
    flat = set(
        frame.line[
            [
                type(v) not in (int, float) if numbers else v is None
                for (v,) in values_of(frame, [x])
            ]
        ]
    )
    entries = [
        key(
            wrap(name, 60), **(style | {"linestyle": "--", "marker": ""} if name in flat else style)
        )
        for name, style in styles.items()
        if name
    ]
    notes = [*filter(None, shared), *_caveats(frame, measure)]
    label = names.heading(x) + "".join(f"\n{line}" for line in _lines_of("; ".join(notes)))
    return finish(figure, label, wrap(names.heading(measure), 45), entries)


def _lines_of(text: str) -> list[str]:
    return wrapped(text, 110, break_on_hyphens=False)


def _aspects(cells: Cells, frame: pd.DataFrame, placed: set[str]) -> dict[str, list[str]]:
    """Describe each cell's DGP, N, alpha, estimator and method, less the parameters ``placed``."""
    names, found = cells.names, {}
    for kind in KINDS:
        if kind not in placed and not (kind == "method" and has_no_method(frame)):
            found[kind] = _labels(cells, frame, kind, placed)
        for name in ("n", cells.ratio) if kind == "dgp" else ():
            if not placed & ({"n"} if name == "n" else {"alpha", "share"}):
                found[name] = [names.setting(name, value) for (value,) in values_of(frame, [name])]
    return found


def _labels(cells: Cells, frame: pd.DataFrame, kind: str, placed: set[str]) -> list[str]:
    present = set(frame[kind])
    parts = {label: part for label, part in cells.plan.parts(kind).items() if label in present}
    texts = {}
    for label, part in parts.items():
        own = {name.removesuffix("_rule") for name in part.columns} | {f"{kind}_name"}
        if not own & placed:
            texts[label] = cells.names.spelled(kind, label)
            continue
        kin = (one for one, other in parts.items() if other.name == part.name)
        shown = {
            name: part.parameters[name]
            for name in {name for one in kin for name in parse_label(one)[1]}
            if not {name, f"{kind}_{name}"} & placed
            or (
                isinstance(part.parameters[name], str)
                and any(f"{n}_rule" in part.columns for n in (name, f"{kind}_{name}"))
            )
        }
        name = "" if f"{kind}_name" in placed else cells.names.value(f"{kind}_name", part.name)
        texts[label] = format_label(name, shown) if name else format_label("", shown)[1:-1]
    if len(set(texts.values())) < len(texts) and not any(kind in cells.owners[k] for k in placed):
        texts = {label: label for label in texts}  # one display name was given twice
    return [texts[label] for label in frame[kind]]


def _joined(aspects: list[list[str]], separator: str, count: int) -> list[str]:
    """Join, for each cell, those aspects that vary."""
    varying = [own for own in aspects if len(set(own)) > 1]
    return [separator.join(filter(None, (own[at] for own in varying))) for at in range(count)]


def _nominal(measure: str) -> float | None:
    stem, _, level = measure.rpartition("_")
    if measure in ("variance_ratio", "se_error") or measure.endswith("bias"):
        return float(measure == "variance_ratio")
    if measure not in MEASURES or not MEASURES[measure].is_proportion:
        return None
    return (
        int(level) / 100 if "coverage" in stem else (1 - int(level) / 100) / (1 + ("miss" in stem))
    )


def _band(points: pd.DataFrame, measure: str) -> tuple[Any, Any, Any]:
    """Return the values and their 95% limits: Wilson's for a share, which is never of width 0."""
    value = points[measure].to_numpy(float)
    if measure in MEASURES and MEASURES[measure].is_proportion:
        size = np.maximum((points.replications - points.failures).to_numpy(float), 1)
        return value, *wilson(value, size, _Z)
    half = _Z * np.asarray(points.get(f"{measure}_mcse", 0.0), dtype=float)
    return value, value - half, value + half


def _level(panel: Axes, points: pd.DataFrame, measure: str, style: dict[str, Any]) -> None:
    """Draw the cells that have no place on the axis, such as efron against gamma, as levels."""
    for value, low, high in zip(*_band(points, measure), strict=True):
        if math.isfinite(value + low):
            panel.axhspan(low, high, color=style["color"], alpha=0.12, linewidth=0)
            panel.axhline(value, color=style["color"], linestyle="--")


def _curve(panel: Axes, points: pd.DataFrame, x: str, measure: str, style: dict[str, Any]) -> None:
    is_number = np.array([type(value) in (int, float) for (value,) in values_of(points, [x])])
    _level(panel, points[~is_number], measure, style)
    if not is_number.any():
        return
    points = points[is_number].astype({x: float}).sort_values(x)
    value, low, high = _band(points, measure)
    panel.plot(points[x], value, **style)
    if len(points) > 1:
        panel.fill_between(points[x], low, high, color=style["color"], alpha=0.18, linewidth=0)
    else:
        panel.vlines(points[x], low, high, color=style["color"])


def _points(
    panel: Axes,
    points: pd.DataFrame,
    x: str,
    measure: str,
    style: dict[str, Any],
    places: dict[Any, float],
) -> None:
    _level(panel, points[points[x].isna()], measure, style)
    points = points[points[x].notna()]
    at, (value, low, high) = [places[v] for v in points[x].tolist()], _band(points, measure)
    panel.vlines(at, low, high, color=style["color"])
    panel.plot(at, value, linestyle="none", **style)


def _ticks(panel: Axes, numbers: list[float], texts: list[str], panels: int) -> None:
    if not numbers:
        panel.set_xticks(range(len(texts)), [wrap(text, 30) for text in texts])
        panel.set_xlim(-0.5, len(texts) - 0.5)
        if sum(map(len, texts)) * min(panels, 3) > 80:
            panel.set_xticks(
                range(len(texts)), [wrap(text, 30) for text in texts], rotation=40, ha="right"
            )
    elif (
        numbers[0] > 0
        and len(numbers) > 2
        and np.diff(numbers).max() > 3.5 * np.diff(numbers).min()
    ):
        log_axis(panel, numbers, 14 if panels < 2 else 6)


def _caveats(frame: pd.DataFrame, measure: str) -> list[str]:
    notes = ["bands are 95% Monte Carlo intervals"] * (f"{measure}_mcse" in frame)
    if failures := int(frame.failures.sum()):
        notes.append(f"{counted(failures, 'failed replication')} left out")
    return notes + ["some cells are not finished"] * (not frame.complete.all())
