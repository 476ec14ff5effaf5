"""Names for the array types."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Indices = NDArray[np.uint32]  # unsigned, so that compiled loops need no wrap-around check
Words = NDArray[np.uint64]

LANES = 32
"""How many resamples are computed side by side, each in one lane of a processor's vector."""

Copies = NDArray[np.uint8]
"""How often each resample holds each unit. The shape is (groups of resamples, units, LANES)."""
