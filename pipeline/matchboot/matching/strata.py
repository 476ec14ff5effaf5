"""The strata within which units are matched exactly."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from matchboot.core.errors import listing
from matchboot.core.sample import Sample
from matchboot.core.strata import strata


def _as_a_set(names: object) -> object:
    names = (names,) if isinstance(names, str) else names
    if isinstance(names, tuple) and all(isinstance(name, str) for name in names):
        return tuple(sorted(set(names))) or None
    return names


Exact = Annotated[tuple[str, ...] | None, BeforeValidator(_as_a_set)]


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
