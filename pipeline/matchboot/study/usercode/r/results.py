"""Reading what an estimator or a method in R returned.

If the result has names, they and not the order say what each number is. A *key* is one of the five
names that matchboot knows, such as ``se``, and a *label* is a name as R gave it, such as
``Std. Error``. A label that stands for no key is kept as the name of a detail of the row.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from matchboot.core.errors import listing
from matchboot.study.usercode.contract import WrongResult

_KEYS = ("estimate", "se", "variance", "lower", "upper")
# Other names for those keys, in lower case and without dots, spaces or underscores.
_SYNONYMS = {
    "est": "estimate",
    "stderror": "se",
    "stderr": "se",
    "standarderror": "se",
    "conflow": "lower",
    "confhigh": "upper",
}
# Names that show a lone number to be neither an estimate nor a variance.
_OTHER_STATISTICS = ("sd", "stddev", "pvalue", "statistic", "tvalue", "zvalue")
_EXAMPLES = {
    "estimator": "the estimate, or list(estimate = ..., se = ...)",
    "method": "the variance, or list(se = ...), to which you may add lower and upper",
}


def read_result(returned: Any, kind: str, name: str, *, estimand: Any = None) -> Any:
    """Return a number, a pair of an estimate and its SE, or a dict of numbers.

    ``returned`` comes from ``plain_result`` in ``values.R``. ``estimand`` is the value of the
    function's argument of that name, if it has one.
    """
    if _is_number(returned):
        return returned
    if not isinstance(returned, dict):
        if kind == "estimator" and _is_pair(returned):
            return returned
        raise WrongResult(f"{name} returned {in_words(returned)}. Return {_EXAMPLES[kind]}")
    if returned["form"] == "rows":
        raise WrongResult(
            f"{name} returned a data frame with {returned['count']} rows, and one is needed. "
            "Return the row of the treatment's effect, as in result[2, ]"
        )

    labels = tuple(returned["names"])
    values = returned["values"]
    keys = _read_names(labels, returned["form"], kind, name, str(estimand or "att"))
    if keys is None:
        return values[0]
    for label, value in zip(labels, values, strict=True):
        if not _is_number(value):
            raise WrongResult(
                f"{name}: its result's entry {label!r} must be a number, not {in_words(value)}"
            )
    return dict(zip(keys, values, strict=True))


@lru_cache(maxsize=256)
def _read_names(
    labels: tuple[str, ...], form: str, kind: str, name: str, estimand: str
) -> list[str] | None:
    """Return the key for each name, or None for a lone number such as ``coef(model)["w"]``."""
    synonyms = _synonyms(kind, estimand)
    if form == "vector" and len(labels) == 1 and _is_name_of_a_term(labels[0], synonyms):
        return None
    if "" in labels or len(set(labels)) < len(labels):
        raise WrongResult(
            f"{name} returned values with the names {_quoted(labels)}, but each needs a name of "
            f"its own. Return {_EXAMPLES[kind]}"
        )
    keys = _keys_for(labels, synonyms, name)
    needed = {"estimate"} if kind == "estimator" else {"variance", "se"}
    if needed.isdisjoint(keys):
        raise WrongResult(
            f"{name} returned a {form} with the names {_quoted(labels)}, and none of them is "
            f"{' or '.join(sorted(needed))}. Return {_EXAMPLES[kind]}"
        )
    return keys


def in_words(value: Any) -> str:
    """Describe a value from R as its user would."""
    if value is None:
        return "NULL"
    if isinstance(value, str):
        if value.startswith("<an R object of class"):
            return value[1:-1]
        return f'the text "{value[:60]}"'
    if isinstance(value, list | dict):
        return f"a list of length {len(value)}"
    array = np.atleast_1d(value)
    mode = {"O": "character", "b": "logical"}.get(array.dtype.kind, "numeric")
    if array.ndim > 1:
        return f"a {' x '.join(map(str, array.shape))} {mode} matrix"
    return f"a {mode} vector of length {len(array)}"


def _is_number(value: Any) -> bool:
    if isinstance(value, float | int):
        return True
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype != object


def _is_pair(value: Any) -> bool:
    is_sequence = isinstance(value, list) or np.shape(value) == (2,)
    return is_sequence and len(value) == 2 and all(map(_is_number, value))


def _synonyms(kind: str, estimand: str) -> dict[str, str]:
    if kind == "method":
        return {**_SYNONYMS, "var": "variance"}
    return {**_SYNONYMS, estimand.lower(): "estimate"}


def _simplified(label: str) -> str:
    return re.sub(r"[._ ]", "", label.lower())


def _meaning(label: str, synonyms: dict[str, str]) -> str | None:
    """Return the key that a whole name stands for, as ``se`` for ``Std. Error``."""
    word = _simplified(label)
    return word if word in _KEYS else synonyms.get(word)


def _meaning_of_start(label: str, synonyms: dict[str, str]) -> str | None:
    """Read a name that R has joined from two: ``c(se = errors["w"])`` is named ``se.w``."""
    for dot in re.finditer(r"\.", label):
        key = _meaning(label[: dot.start()], synonyms)
        if key is not None:
            return key
    return None


def _is_name_of_a_term(label: str, synonyms: dict[str, str]) -> bool:
    """Say whether a label names no statistic, and so is taken for a model's term, such as ``w``."""
    if _simplified(label) in _OTHER_STATISTICS:
        return False
    return _meaning(label, synonyms) is None and _meaning_of_start(label, synonyms) is None


def _keys_for(labels: Sequence[str], synonyms: dict[str, str], name: str) -> list[str]:
    """Return the labels, with each that stands for a key replaced by that key.

    If several stand for one key, ``se`` wins over ``Std. Error``, which wins over ``se.w``. The
    others keep their labels. A tie is refused.
    """
    keys = list(labels)
    for meaning_of in (_meaning, _meaning_of_start):
        places_by_key: dict[str, list[int]] = {}
        for place, label in enumerate(keys):
            if label in _KEYS:
                continue
            key = meaning_of(label, synonyms)
            if key is not None and key not in keys:
                places_by_key.setdefault(key, []).append(place)
        for key, places in places_by_key.items():
            if len(places) > 1:
                rivals = _quoted([labels[place] for place in places])
                raise WrongResult(
                    f"{name} returned {rivals}, and each could be the {key}. Name one of them {key}"
                )
            keys[places[0]] = key
    return keys


def _quoted(labels: Sequence[str]) -> str:
    return listing([f'"{label}"' for label in labels]) or "(none)"
