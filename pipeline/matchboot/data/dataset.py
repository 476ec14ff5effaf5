"""A sample from a user's data, with all that there is to say of where it came from."""

from typing import Any, NamedTuple

import pandas as pd

from matchboot.core.arrays import Floats, Ints
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.sample import Sample


class Dataset(NamedTuple):
    """A sample from a user's data."""

    sample: Sample
    places: "pd.Index[Any]"  # what names each unit: its id, index, line or row number
    rows: Ints  # its row among the data's rows, from 1
    source: str
    unit: str  # what ``places`` are: lines, rows, or the name of the ids
    arms: tuple[str, str]  # the treatment's values for the controls and the treated, as written
    n_rows: int  # in the data
    left_out: list[Diagnostic]  # a note for each reason why rows are not in the sample
    diagnostics: list[Diagnostic]  # the other notes, and all warnings and failures
    mended: frozenset[str]  # keys of the faults in reading that stored rows on these data may have
    is_plain: bool  # whether every line is a row, and every covariate a number as it stands
    is_recoded: bool  # whether the outcome marks an event, and is not the column as it stands
    checksum: int  # of the columns in use, over all of the data's rows in their order
    trimmed_by: Floats | None = None  # the scores of the units that trimming kept
    raw_score: Floats | None = None  # a given one that is no probability; the sample's is rescaled

    def take(self, units: Ints) -> "Dataset":
        """Return it with its units in another order."""
        own = {key: getattr(self, key) for key in ("places", "rows", "trimmed_by", "raw_score")}
        taken = {key: values[units] for key, values in own.items() if values is not None}
        return self._replace(sample=self.sample.take(units), **taken)
