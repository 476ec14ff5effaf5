"""The summary's first columns, which say what each cell is. They follow from the plan alone."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from matchboot.core.labels import format_value
from matchboot.store.plan import Cell, Design, Plan

KEYS = ["dgp", "estimator", "method", "n", "alpha"]
"""The columns that together identify a cell."""


def parameters_of(plan: Plan) -> pd.DataFrame:
    """Return a row for each cell, with its labels and a column for each parameter."""
    identities = []
    parameters = []
    for design, cell in plan.cells():
        specs = design.parts_of(cell)
        alpha = np.nan if design.alpha is None else design.alpha
        labels = [spec.label for spec in specs]
        names = [spec.name for spec in specs]
        identities.append((*labels, design.n, alpha, alpha / (1 + alpha), *names))
        parameters.append(_parameters_of_cell(design, cell))
    frame = pd.DataFrame(
        identities, columns=[*KEYS, "share", "dgp_name", "estimator_name", "method_name"]
    )
    frame["share"] = frame["share"].round(10)

    columns = {}
    for name in dict.fromkeys(name for row in parameters for name in row):
        columns[name] = _typed_column([row.get(name) for row in parameters], name)
    columns["conditional"] = pd.Series([cell.conditional for _, cell in plan.cells()])
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)


def _parameters_of_cell(design: Design, cell: Cell) -> dict[str, Any]:
    """Return a cell's parameters by column. Every cell has an ``estimand`` and a ``target``."""
    parameters = design.dgp.columns | cell.estimator.columns | cell.method.columns
    parameters.pop("estimator_estimand", None)
    if parameters.get("method_target") in ("population", "sample"):  # A user's may mean otherwise.
        del parameters["method_target"]
    parameters["estimand"] = cell.estimator.parameters.get("estimand", "att")
    parameters["target"] = "sample" if cell.conditional else "population"
    return parameters


def _typed_column(values: list[Any], name: str) -> "pd.Series[Any]":
    """Give a parameter's column one type: truth values, numbers, or else text."""
    types = {type(value) for value in values if value is not None}
    if types == {bool}:
        return pd.Series(values, dtype="boolean")
    if types <= {int, float} and not name.endswith("_rule"):
        are_integers = types == {int} and None not in values
        return pd.Series(values, dtype="int64" if are_integers else "float64")
    texts = [value if isinstance(value, str | None) else format_value(value) for value in values]
    return pa.array(texts, pa.string()).to_pandas()  # type: ignore[no-any-return]
