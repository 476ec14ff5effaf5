"""The strata that some columns form."""

from collections.abc import Sequence

import numpy as np

from matchboot.core.arrays import Ints
from matchboot.core.errors import Unworkable, suggest
from matchboot.core.sample import Sample


def strata(sample: Sample, exact: Sequence[str]) -> Ints:
    """Return each unit's stratum, from 0. A stratum is a combination of the ``exact`` columns."""
    stratum = np.zeros(sample.n, dtype=np.int64)
    columns = sample.columns | dict(sample.groups)
    for name in exact:
        if name not in columns:
            hint = suggest(name, columns)
            raise Unworkable("no-column", f"exact names {name!r}, which is not a column. {hint}")
        values, codes = np.unique(columns[name], return_inverse=True)
        _, stratum = np.unique(stratum * len(values) + codes, return_inverse=True)
    return stratum
