"""A table for each DGP, estimator and measure, under the names by which programs know them."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from matchboot.analysis.names import Names
from matchboot.analysis.summary import Summary
from matchboot.analysis.tables import panels, presented
from matchboot.core.labels import format_label

_MOST_PANELS = 200
_MEASURES = {
    "coverage-95": "interval_coverage_95",
    "coverage-90": "interval_coverage_90",
    "mean-se": "mean_se",
}


def panel_frames(summary: Summary) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield them, with the methods down and the designs across."""
    names, frame = Names(summary.plan), presented(summary)
    spelled = {m: m + format_label("", names.defaults("method", m)) for m in set(frame.method)}
    frame = frame.assign(method=frame.method.map(spelled))
    for count, panel in enumerate(islice(panels(frame), _MOST_PANELS), start=1):
        words = re.sub(r"[^a-z0-9]+", "-", panel.title.lower().replace(",", ""))
        tables = {"variance": panel.variances()[:2]}
        tables |= {name: (panel.grid(m), panel.grid(f"{m}_mcse")) for name, m in _MEASURES.items()}
        accuracy = [
            pd.DataFrame({m: panel.best(m + suffix) for m in ("bias", "rmse")}).T
            for suffix in ("", "_mcse")
        ]
        tables["estimate"] = accuracy[0], accuracy[1]
        for name, (values, errors) in tables.items():
            table: dict[str, Any] = {"row": list(values.index)}
            for heading in values:
                table[str(heading)] = values[heading].to_numpy(float)
                table[f"{heading} mcse"] = errors[heading].to_numpy(float)
            yield f"{count:02}-{words[:70].strip('-')}-{name}", pd.DataFrame(table)
