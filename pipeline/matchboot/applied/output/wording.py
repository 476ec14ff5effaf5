"""Names in words, for tables and figures: of variables, terms, arms and estimators."""

import re
from collections.abc import Mapping

from matchboot.applied.record import DesignRecord
from matchboot.core.labels import parse_label
from matchboot.data.incomplete import MISSING_LEVEL
from matchboot.data.names import plain_name

ESTIMANDS = {
    "att": "the average effect on the treated",
    "atc": "the average effect on the controls",
    "ate": "the average effect",
    "ato": "the average effect in the overlap population",
}
_ESTIMATORS = {
    "aipw": "Augmented weighting",
    "balancing": "Balancing weights",
    "ipw": "Propensity weights",
    "kernel": "Kernel matching",
    "nearest": "Nearest neighbours",
    "pairs": "Matched pairs",
    "regression": "Regression",
}


def estimator_in_words(label: str) -> str:
    """Name an estimator without its parameters. A user's own keeps its name."""
    name, _ = parse_label(label)
    return _ESTIMATORS.get(name, name)


def in_words(result: DesignRecord, name: str) -> str:
    """Return a column's label, or a term with its columns' labels, such as "Tumour size: >50".

    A name that has no label stays as the user wrote it.
    """
    labels = result.workings.labels

    def label_of(text: str) -> str:
        return labels.get(plain_name(text), text)

    def term_in_words(term: str) -> str:
        if plain_name(term) in labels:
            return label_of(term)
        if term.endswith(f" {MISSING_LEVEL}"):
            return f"{label_of(term.removesuffix(f' {MISSING_LEVEL}'))} {MISSING_LEVEL}"
        words = re.sub(r"[^\W\d][\w.]*(?![\w.(])", lambda column: label_of(column[0]), term)
        return re.sub(r"^C\((.*)\)$", r"\1", words) if words != term else term

    term, _, level = name.partition("=")
    for spelling in (name, f"{term.rstrip()}={level.strip()}"):
        if plain_name(spelling) in labels:
            return label_of(spelling)
    words = term_in_words(term.rstrip())
    if words == term.rstrip():
        return name
    return f"{words}: {level.strip()}" if level else words


def arm_in_words(result: DesignRecord, value: str) -> str:
    """Name the arm that has this value of the treatment."""
    labels = result.workings.labels
    of_arm = labels.get(plain_name(f"{result.treatment}={value}"))
    return of_arm or f"{in_words(result, result.treatment)} = {value}"


def key_in_words(result: DesignRecord, key: str) -> str:
    """Return one part of a result's ``key``, with any labels."""
    value = result.key[key]
    if value is None:
        return "Overall"
    if key == "estimator":
        return estimator_in_words(value)
    if key == "treated":
        return arm_in_words(result, value)
    if key == "subgroup":
        return subgroup_in_words(result, value)
    return in_words(result, value)


def subgroup_in_words(result: DesignRecord, name: str) -> str:
    """Apply any labels to a name such as "sex = m, site = a"."""
    parts = name.split(", ") if len(result.workings.by_columns) > 1 else [name]
    return ", ".join(in_words(result, part) for part in parts)


def labelled_key(result: DesignRecord, key: Mapping[str, str | None]) -> dict[str, str | None]:
    """Apply any labels to the outcome and the subgroup in a result's key."""
    labelled = dict(key)
    labelled["outcome"] = in_words(result, str(key["outcome"]))
    if result.subgroup is not None:
        labelled["subgroup"] = subgroup_in_words(result, result.subgroup)
    return labelled
