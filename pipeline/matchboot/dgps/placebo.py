"""A fake treatment, given at random to rows of real data."""

from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core import limits
from matchboot.core.errors import Unworkable
from matchboot.core.labels import canonical
from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import DataDgp


class Placebo(DataDgp):
    """Calls some random rows of a data file treated, so that the true effect is 0.

    Y and x are those of the file. W is 1 for ``treated`` rows, drawn without replacement.
    """

    name: ClassVar[str] = "placebo"

    treated: Annotated[int, Field(ge=1, le=limits.UNITS)] = 175

    @property
    def setting(self) -> Setting:
        n = self._table.n
        if self.treated >= n:
            raise Unworkable(
                "small-arm",
                f"treated = {self.treated} leaves no control: {self.data} has {n:,} rows. "
                "Treat fewer.",
            )
        alpha = float(canonical(self.treated / (n - self.treated)))
        dimension = len(self._table.names)
        return Setting(n, alpha, fixed_arms=True, dimension=dimension, knows_means=False)

    def draw(self, rng: np.random.Generator) -> Sample:
        table = self._table
        treated_rows = rng.choice(table.n, self.treated, replace=False)
        treatment = np.zeros(table.n, dtype=np.bool_)
        treatment[treated_rows] = True
        return replace(table, treatment=treatment, truth=0.0, effects=np.zeros(table.n))
