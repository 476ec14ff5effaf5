"""The option ``exact``, and the message for when its strata leave no unit with a match."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

from matchboot.core.errors import listing
from matchboot.core.sample import Sample
from matchboot.core.strata import strata


def _sorted_unique_names(names: object) -> object:
    """Give the option a standard form. Leave a value of the wrong type for pydantic to refuse.

    ``Settings.parse`` has already turned a list into a tuple.
    """
    if isinstance(names, str):
        names = (names,)
    if isinstance(names, tuple) and all(isinstance(name, str) for name in names):
        return tuple(sorted(set(names))) or None
    return names


Exact = Annotated[tuple[str, ...] | None, BeforeValidator(_sorted_unique_names)]


def why_no_shared_stratum(sample: Sample, exact: Sequence[str]) -> str | None:
    """Return an explanation if no stratum has units of both arms, and else None."""
    remedy = "Match exactly on fewer or coarser columns."
    for name in exact:
        if not _has_shared_stratum(sample, [name]):
            column = sample.columns[name]
            treated = _list_values(column[sample.treatment])
            controls = _list_values(column[~sample.treatment])
            return (
                f"No value of {name} occurs in both arms (treated: {treated}; "
                f"controls: {controls}). {remedy}"
            )
    if len(exact) > 1 and not _has_shared_stratum(sample, exact):
        return f"No combination of {listing(exact)} occurs in both arms. {remedy}"
    return None


def _has_shared_stratum(sample: Sample, names: Sequence[str]) -> bool:
    stratum = strata(sample, names)
    return bool(np.isin(stratum[sample.treatment], stratum[~sample.treatment]).any())


def _list_values(column: NDArray[Any]) -> str:
    texts = [
        f"{value:.12g}" if isinstance(value, float) else str(value)
        for value in np.unique(column).tolist()
    ]
    return listing(texts, most=6)
