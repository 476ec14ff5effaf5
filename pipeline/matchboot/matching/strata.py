"""The strata within which units are matched exactly."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from matchboot.core.arrays import Ints
from matchboot.core.errors import Unworkable, listing, suggest
from matchboot.core.sample import Sample


def _as_a_set(names: object) -> object:
    names = (names,) if isinstance(names, str) else names
    if isinstance(names, tuple) and all(isinstance(name, str) for name in names):
        return tuple(sorted(set(names))) or None
    return names


Exact = Annotated[tuple[str, ...] | None, BeforeValidator(_as_a_set)]


def strata(sample: Sample, exact: Sequence[str]) -> Ints:
    """Return each unit's stratum, from 0."""
    stratum = np.zeros(sample.n, dtype=np.int64)
    columns = sample.columns | dict(sample.groups)
    for name in exact:
        if name not in columns:
            hint = suggest(name, columns)
            raise Unworkable("no-column", f"exact names {name!r}, which is not a column. {hint}")
        values, codes = np.unique(columns[name], return_inverse=True)
        stratum = np.unique(stratum * len(values) + codes, return_inverse=True)[1]
    return stratum


def why_no_shared_stratum(sample: Sample, exact: Sequence[str]) -> str | None:
    """Say so if no stratum has units of both arms."""
    arms = (sample.treatment, ~sample.treatment)
    for names in ([name] for name in exact), [exact] * bool(exact):
        for some in names:
            stratum = strata(sample, some)
            if not np.isin(stratum[arms[0]], stratum[arms[1]]).any():
                if len(some) > 1:
                    cause = f"No combination of {listing(some)} occurs in both arms"
                else:
                    values = (np.unique(sample.columns[some[0]][arm]).tolist() for arm in arms)
                    treated, controls = (listing(map(_shown, one), most=6) for one in values)
                    cause = f"No value of {some[0]} occurs in both arms (treated: {treated}; "
                    cause += f"controls: {controls})"
                return f"{cause}. Match exactly on fewer or coarser columns."
    return None


def _shown(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
