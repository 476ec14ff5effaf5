"""A result as the lists, dicts and finite numbers that JSON can hold."""

import math
from collections.abc import Iterable
from dataclasses import asdict, is_dataclass
from typing import Any

import pandas as pd

DESIGN_KEYS = (
    "estimator",
    "estimand",
    "population",
    "n_treated",
    "n_control",
    "n_matched",
    "n_dropped",
    "effective_n",
    "balance",
    "left_out",
    "notes",
    "warnings",
    "diagnostics",
    "treatment",
    "treated",
    "control",
    "subgroup",
    "n_clusters",
    "n_imputations",
)
EFFECT_KEYS = (
    "estimate",
    "estimator",
    "se",
    "lower",
    "upper",
    "p_value",
    "recommended",
    "recommended_interval",
    "bias_aware",
    "overlap",
    "crude",
    "e_value",
    *DESIGN_KEYS,
    "level",
    "methods",
    "reason",
    "outcome",
    "scale",
    "horizon",
    "risks",
    "crude_interval",
    "curves",
    "sensitivity",
)


def as_dict(result: object, keys: Iterable[str]) -> dict[str, Any]:
    """Return some attributes of a result as plain values."""
    return {key: _plain(getattr(result, key)) for key in keys}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become None."""
    if isinstance(value, pd.DataFrame):
        value = value.reset_index().to_dict("records")
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
