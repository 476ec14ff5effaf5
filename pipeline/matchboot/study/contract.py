"""What a user's DGP must return. Built-ins are held to it by their tests instead."""

import math
import numbers
from collections.abc import Iterable

import numpy as np

from matchboot.core.sample import Sample


def check_sample(name: str, sample: object, n: int, needs: Iterable[tuple[str, bool]]) -> None:
    """Raise unless a sample can be scored. ``needs`` has each (estimand, is conditional)."""
    if not isinstance(sample, Sample):
        raise TypeError(f"{name} must return a matchboot.Sample, not {type(sample).__name__}")
    for key in ("outcome", "treatment", "covariates", "means", "effects"):
        values, axes = getattr(sample, key), 2 if key in ("covariates", "means") else 1
        if values is not None and (np.ndim(values) != axes or len(values) != n):
            raise ValueError(f"{name}: {key} has shape {np.shape(values)}, but n = {n}")
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"{name}: {key} has values that are NaN or infinite")
    for estimand, conditional in needs:
        truth = sample.truth_of(estimand)
        if not isinstance(truth, numbers.Real) or not math.isfinite(truth):
            raise ValueError(
                f"{name} must give its Sample a truth: one number, or a dict with the key "
                f"{estimand!r}. It gave {sample.truth!r:.80}"
            )
        if conditional and sample.effects is None:
            raise ValueError(f"{name} must give its Sample effects or means, for target=sample")
