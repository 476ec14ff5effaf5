"""Reading what a DGP in R returned into a sample's fields. A factor is a categorical variable."""

from typing import Any

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import listing
from matchboot.core.terms import Role
from matchboot.core.variables import Categories, Variable, model_columns
from matchboot.study.usercode.contract import WrongResult
from matchboot.study.usercode.r.results import in_words

_ESTIMANDS = ("att", "atc", "ate", "ato")
_BINARY_LEVELS = {"0": 0.0, "1": 1.0, "FALSE": 0.0, "TRUE": 1.0}
_ROLES: tuple[Role, ...] = ("distance", "score", "correction")


def read_sample(returned: Any, name: str) -> dict[str, Any]:
    """Return a sample's fields, from what ``plain_sample`` in ``values.R`` gives."""
    if not isinstance(returned, dict):
        raise WrongResult(
            f"{name} returned {in_words(returned)}. Return list(outcome = ..., treatment = ..., "
            "covariates = ..., truth = ...)"
        )
    fields = dict(returned["fields"])
    for key in ("outcome", "treatment"):
        if key in returned["factors"]:
            fields[key] = _binary_factor(fields[key], key, name)
    for key in ("outcome", "treatment", "covariates"):
        if key in fields and not _holds_numbers(fields[key]):
            raise WrongResult(
                f"{name}: {key} must be numeric or logical, not {in_words(fields[key])}"
            )
    if "truth" in fields:
        fields["truth"] = _truth(fields["truth"], name)

    column_names = returned["column_names"]
    if returned["columns"]:
        _add_data_frame(fields, returned["columns"], name)
    elif column_names and all(column_names) and len(set(column_names)) == len(column_names):
        fields["names"] = column_names
    elif isinstance(fields.get("names"), str):
        fields["names"] = [fields["names"]]
    return fields


def _holds_numbers(values: Any) -> bool:
    if isinstance(values, list):
        return all(isinstance(value, float | int) for value in values)
    return np.asarray(values).dtype.kind in "biuf"


def _binary_factor(values: Any, key: str, name: str) -> Floats:
    """Read a factor by its labels, which must say which level is 1."""
    labels = np.atleast_1d(values).tolist()
    levels = sorted(set(labels) - {None})
    if not _BINARY_LEVELS.keys() >= set(levels):
        raise WrongResult(
            f"{name}: {key} is a factor with the levels {listing(levels)}. Give it the levels 0 "
            f'and 1, or compare it with the level that counts as 1, as in {key} == "{levels[-1]}"'
        )
    return np.array([_BINARY_LEVELS.get(label, np.nan) for label in labels])


def _truth(truth: Any, name: str) -> Any:
    """Return the truth as one number, or as a dict by estimand if it has names such as ``ATT``.

    Any other name on a single number, such as a coefficient's, is dropped.
    """
    if not isinstance(truth, dict):
        return truth
    by_estimand = {label.lower(): value for label, value in truth.items()}
    if not by_estimand.keys().isdisjoint(_ESTIMANDS):
        return by_estimand
    if len(truth) == 1:
        return next(iter(truth.values()))
    raise WrongResult(
        f"{name}: truth has the names {listing(truth)}. Give one number, or name each by its "
        "estimand, as in c(att = 1, ate = 2)"
    )


def _add_data_frame(fields: dict[str, Any], columns: list[dict[str, Any]], name: str) -> None:
    """Make a sample's covariates from the columns of a data frame.

    Users' code sees a factor as the indicators of all its levels but the first, under the names
    that ``lm`` gives them. Built-in estimators see a category, just as in a data file.
    """
    covariates: list[tuple[str, Floats]] = []
    variables: dict[str, Variable] = {}
    for column in columns:
        if "levels" in column:
            # R counts levels from 1. Here they count from 0, and NA becomes -1.
            codes = np.nan_to_num(np.atleast_1d(column["codes"])).astype(np.int64) - 1
            factor = Categories(codes, column["levels"])
            if (codes < 0).any():
                raise WrongResult(f"{name}: the covariate {column['name']} has values that are NA")
            for code, level in enumerate(factor.levels[1:], start=1):
                covariates.append((f"{column['name']}{level}", factor.indicator(code)))
            variables[column["name"]] = factor.take(codes >= 0)  # without levels that no unit has
        else:
            # A matrix, as from poly(), has a suffix for each of its columns, and comes flattened.
            parts = np.reshape(column["numbers"], (len(column["suffixes"]), -1))
            for suffix, numbers in zip(column["suffixes"], parts, strict=True):
                covariates.append((column["name"] + suffix, numbers))
                variables[column["name"] + suffix] = numbers

    matrix = np.empty((np.size(fields.get("outcome", ())), 0))
    if covariates:
        matrix = np.ascontiguousarray(np.column_stack([numbers for _, numbers in covariates]))
    fields["covariates"] = matrix
    names = [label for label, _ in covariates]
    if all(names) and len(set(names)) == len(names):
        fields["names"] = names
    _add_categories(fields, variables)


def _add_categories(fields: dict[str, Any], variables: dict[str, Variable]) -> None:
    """Give the models their terms, and let ``exact`` and ``score_model`` name each factor."""
    factors = {key: value for key, value in variables.items() if isinstance(value, Categories)}
    covariates = fields["covariates"]
    outcome = np.asarray(fields.get("outcome", ()), dtype=np.float64)
    if not factors or outcome.shape != (len(covariates),):  # a wrong length is refused later
        return
    models = model_columns(variables, dict.fromkeys(_ROLES, tuple(variables)), outcome).models
    fields["models"] = models._replace(covariates=covariates)
    codes = {key: factor.codes for key, factor in factors.items() if key not in fields}
    fields["groups"] = codes | dict(fields.get("groups", {}))
