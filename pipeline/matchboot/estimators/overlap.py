"""The truth of the ATO in a simulated sample. The ATO is the effect in the overlap population."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample


def check_overlap_truth(sample: Sample) -> None:
    """Refuse a simulated sample whose true effects are given by estimand, and lack the ATO."""
    if isinstance(sample.truth, Mapping) and "ato" not in sample.truth:
        raise Unworkable("no-truth", "The DGP's truth needs the key 'ato', for overlap weights.")


def with_overlap_effects(sample: Sample, overlap: Floats, averaged: Floats) -> Sample:
    """Scale any known unit effects by each unit's ``overlap``, such as p (1 - p).

    Their mean under the weights ``averaged`` is then the sample's true ATO.
    """
    if sample.effects is None:
        return sample
    return replace(sample, effects=sample.effects * overlap / np.average(overlap, weights=averaged))
