"""Reading a survey's design: its strata, and the clusters that are numbered within them."""

from typing import Any

import numpy as np

from matchboot.core.arrays import Bools, Ints
from matchboot.core.errors import InputError
from matchboot.core.survey import CLUSTERS_DRAWN, SURVEY_STRATUM
from matchboot.data.columns import Columns


def clusters_and_strata(columns: Columns, keep: Bools) -> tuple[Ints | None, dict[str, Any]]:
    """Return the clusters of the rows in ``keep``, and the extras of ``core/survey.py``.

    With strata and no clusters, each unit is a cluster of its own.
    """
    roles = columns.roles
    clusters = None if roles.cluster_by is None else columns.groups[roles.cluster_by].codes
    if roles.strata is None:
        return (None if clusters is None else clusters[keep]), {}

    strata = columns.groups[roles.strata].codes.astype(np.int64)
    was_drawn = strata >= 0
    if clusters is None:
        nested = np.arange(len(strata))
        if columns.imputations is not None:  # Each unit has a row in every imputation.
            was_drawn &= (columns.imputations.numbers == 0) | columns.imputations.is_shared
    else:
        nested = strata * (int(clusters.max()) + 1) + clusters
        was_drawn &= clusters >= 0
    _, first_rows = np.unique(nested[was_drawn], return_index=True)
    n_drawn = np.bincount(strata[was_drawn][first_rows], minlength=strata.max() + 1)[strata[keep]]

    if n_drawn.min() < 2:
        row = int(np.flatnonzero(keep)[n_drawn.argmin()])
        what = "unit" if clusters is None else f"cluster of {roles.cluster_by}"
        raise InputError(
            f"{columns.table.where(roles.strata, row)}: the stratum "
            f"{columns.values.level_name(roles.strata, row)} has only one {what}, which shows no "
            "spread. Merge it with a similar stratum. If the file is a part of a survey, give the "
            "whole file, and choose the part with --by."
        )
    return nested[keep], {SURVEY_STRATUM: strata[keep], CLUSTERS_DRAWN: n_drawn}
