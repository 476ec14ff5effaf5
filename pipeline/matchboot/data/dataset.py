"""A sample from a user's data, with where it came from and what was noticed in reading it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from matchboot.core.arrays import Floats, Ints
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.sample import Sample
from matchboot.core.variables import Column


class Dataset(NamedTuple):
    """A sample from a user's data.

    ``mended`` and ``is_plain`` enter the fingerprints of stored studies, so the rules that set
    them must not change. Earlier releases misread some data. ``mended`` names each such fault
    that these data would have met, by its key in ``store.plan.MENDED``. The rows that those
    releases stored then count as stale. A new fix to the reader needs no key, because a plan now
    holds a hash of the sample.
    """

    sample: Sample
    places: "pd.Index[Any]"  # what names each unit: its id, index, line or row number
    rows: Ints  # each unit's row in the data, counted from 1
    source: str  # how messages name the data
    unit: str  # what ``places`` holds: "line", "row", or the name of the column of ids
    arms: tuple[str, str]  # the treatment's values for the controls and the treated, as written
    n_rows: int  # the number of rows in the data, whether or not they are in the sample
    left_out: list[Diagnostic]  # a note for each reason why rows are not in the sample
    diagnostics: list[Diagnostic]  # the other notes, and all warnings and failures
    mended: frozenset[str]
    # Whether a study may fit these data as version 0.1 did: the file gave no warning, no covariate
    # is a category, no covariate, outcome or time is a date, no power was centred, and the score
    # and the correction were given no terms of their own.
    is_plain: bool
    is_recoded: bool  # whether the outcome marks an event, and is not the column as it stands
    checksum: int  # a CRC of the columns in use, which shows whether the data have changed
    # The covariates before any function or product is applied. Their units stay in the order of the
    # data's rows, whatever ``take`` does to the others.
    covariates: Mapping[str, Column]
    # Each unit's propensity score as it was before trimming, or None if trimming was not asked for.
    score_before_trimming: Floats | None = None
    # The user's score, if it is not a probability. The sample then holds a rescaled copy.
    raw_score: Floats | None = None

    def take(self, units: Ints) -> "Dataset":
        """Return the data set with its units in the order of the positions in ``units``."""
        return self._replace(
            sample=self.sample.take(units),
            places=self.places[units],
            rows=self.rows[units],
            score_before_trimming=None
            if self.score_before_trimming is None
            else self.score_before_trimming[units],
            raw_score=None if self.raw_score is None else self.raw_score[units],
        )
