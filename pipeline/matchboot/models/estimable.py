"""What a regression on some of the units can estimate, where columns are constant or collinear.

The regression uses only the directions in which those units vary. Of all least-squares fits, that
gives the fit with the smallest standardised coefficients, so it depends on no column's name or
position. A level that the units lack is then predicted by an average of the levels that they have.

Columns are left out in this way only if the terms have ``may_omit``, as they do when they come from
a data file or are set by ``score_model`` or ``adjust``. With other terms, the fit fails instead.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import ALIASED
from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import listing
from matchboot.core.terms import Terms
from matchboot.models.columns import collinear, dependence, independent


class Estimable(NamedTuple):
    """Regressors for all units, and a sentence on each thing that was left out."""

    x: Floats
    notes: tuple[str, ...]


def estimable(x: Floats, used: Floats, terms: Terms, *, purpose: str, among: str) -> Estimable:
    """Reduce the standardised columns ``x`` to what can be fitted, or raise ``Unworkable``.

    ``x`` is N x k, and ``used`` holds those of its rows that enter the fit. The new regressors are
    x V, where V has the principal axes along which the used rows vary. ``purpose`` names the model
    and ``among`` names the rows, for the messages.
    """
    if not terms.may_omit:
        raise dependence(np.unique(used, axis=0), terms.names, purpose=purpose, among=among)
    varies = np.ptp(used, axis=0) > 0
    should_be_independent = _without_expected_redundancy(x, used, terms, varies)
    has_full_rank = independent(used[:, should_be_independent]).all()
    if not has_full_rank or not should_be_independent.any():
        distinct_rows = np.unique(used, axis=0)
        if len(distinct_rows) <= max(should_be_independent.sum(), 1):
            raise dependence(distinct_rows, terms.names, purpose=purpose, among=among)

    names = np.array(terms.names)
    notes = []
    if not varies.all():
        listed = listing(sorted(names[~varies]))
        notes.append(f"Left out of {purpose}, as constant among {among}: {listed}.")
    if not has_full_rank:
        related = collinear(used[:, should_be_independent], names[should_be_independent].tolist())
        listed = listing(sorted(related))
        notes.append(
            f"Left out of {purpose}: a combination of {listed}, which are collinear among {among}."
        )

    centered = used[:, varies] - used[:, varies].mean(axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(centered.T @ centered)
    axes = eigenvectors[:, eigenvalues > ALIASED * eigenvalues.max()]
    return Estimable(x[:, varies] @ axes, tuple(notes))


def _without_expected_redundancy(x: Floats, used: Floats, terms: Terms, varies: Bools) -> Bools:
    """Mark the columns that vary, less those whose collinearity is not worth telling the user.

    A category's indicators always sum to 1, and a product with a category may repeat what its
    factors already hold.
    """
    categories = np.array(terms.categories)
    is_kept = varies.copy()
    for category in set(terms.categories) - {""}:
        indicators = np.flatnonzero(varies & (categories == category))
        if len(indicators) > 0 and not independent(used[:, indicators]).all():
            is_kept[indicators[0]] = False

    is_level = categories != ""
    if is_level.any():
        numbers_first = np.flatnonzero(is_kept)[np.argsort(is_level[is_kept], kind="stable")]
        is_product = np.array([":" in category for category in terms.categories])
        is_kept[numbers_first] = independent(x[:, numbers_first]) | ~is_product[numbers_first]
    return is_kept
