"""One row of a partition, as Python holds it before it is written."""

from collections.abc import Mapping
from typing import NamedTuple


class Row(NamedTuple):
    """One cell in one replication. The fields are the columns of docs/results.md, in order."""

    dgp: str
    estimator: str
    method: str
    n: int
    alpha: float | None
    replication: int
    n_treated: int | None
    n_control: int | None
    n_matched: int | None
    truth: float | None
    sample_truth: float | None
    estimate: float | None
    variance: float
    scale: int | None
    q025: float | None
    q05: float | None
    q95: float | None
    q975: float | None
    resample_size: int | None
    resamples_failed: int | None
    details: Mapping[str, float] | None
    error: str | None  # a code, a colon and a sentence, if any stage failed

    @property
    def cell_key(self) -> tuple[str, str]:
        """The key of the row's cell within its design."""
        return self.estimator, self.method

    @property
    def error_code(self) -> str | None:
        """The kind of failure, such as "small-arm" or "timeout"."""
        if self.error is None:
            return None
        code, _, _ = self.error.partition(":")
        return code
