"""Splitting a study's cells into panels, and too many panels into several figures.

A *cell* is a row of the study's summary, and a *page* is one figure. Alpha is the ratio of treated
to controls.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from matchboot.reporting.curves import MAX_PANELS
from matchboot.reporting.style import short_alpha

_MAX_PAGES = 4  # of one kind of figure. The report's tables hold the cells that are left out


class FigurePage(NamedTuple):
    """The panels of one figure."""

    suffix: str  # for the figure's name, such as "-2". It is empty if there is only one page
    titles: list[str]
    panels: list[pd.DataFrame]  # the cells of each panel
    note: str  # for the end of the caption

    def panels_across(self, default: int) -> int:
        """Return the width of the grid. Three or four estimators get a column each."""
        n_estimators = len({cells.estimator.iloc[0] for cells in self.panels})
        if n_estimators in (3, 4) and len(self.panels) % n_estimators == 0:
            return n_estimators
        return default


def figure_pages(frame: pd.DataFrame, keys: Sequence[str]) -> Iterator[FigurePage]:
    """Give each combination of the keys' values a panel, and share the panels among figures.

    A panel's title names the keys that vary. The note names those that all panels have in common.
    """
    if frame.empty:
        return
    varying = [name for name in keys if frame[name].nunique() > 1]
    shared = [_setting(name, frame[name].iloc[0]) for name in keys if name not in varying]
    shared = [text for text in shared if text != _setting("alpha", 0)]  # 0 stands for no alpha

    all_panels = [cells for _, cells in frame.groupby(list(keys), sort=False)]
    n_pages = math.ceil(len(all_panels) / MAX_PANELS)
    per_page = math.ceil(len(all_panels) / n_pages)
    for page in range(min(n_pages, _MAX_PAGES)):
        panels = all_panels[page * per_page : (page + 1) * per_page]
        titles = [_title(cells, varying) for cells in panels]
        suffix = ""
        note = f" All panels: {'; '.join(shared)}." if shared else ""
        if n_pages > 1:
            suffix = f"-{page + 1}"
            note += f" Part {page + 1} of {n_pages}; the tables hold every cell."
        yield FigurePage(suffix, titles, panels, note)


def _title(cells: pd.DataFrame, keys: Sequence[str]) -> str:
    return "\n".join(_setting(name, cells[name].iloc[0]) for name in keys)


def _setting(name: str, value: Any) -> str:
    if name == "n":
        return f"N = {value:,}"
    if name == "alpha":
        return f"\u03b1 = {short_alpha(value)}"
    return str(value)


def where_varying(frame: pd.DataFrame, axis: str, within: Sequence[str]) -> pd.DataFrame:
    """Group the cells by the keys ``within``, and keep the groups in which ``axis`` varies."""
    return frame[frame.groupby(list(within))[axis].transform("nunique") > 1]
