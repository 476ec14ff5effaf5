"""Names for the array types."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# ``Ints`` is for any whole numbers, including positions with -1 for none. ``Indices`` is for
# positions that compiled loops look up. It takes half the memory and is unsigned, so numba need not
# check for a negative index, which would count from the end.
Indices = NDArray[np.uint32]
# A word is 64 bits, such as the random bits of ``compiled/random.py``.
Words = NDArray[np.uint64]

LANES = 32
"""How many resamples form a group, which is computed side by side with vector instructions.

A lane is one resample's position within its group.
"""

Copies = NDArray[np.uint8]
"""How often each resample holds each unit. The shape is (groups of resamples, units, LANES)."""
