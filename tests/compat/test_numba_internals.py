"""The private parts of numba that compat/numba_internals.py relies on."""

import numba
import numpy as np
import pytest

from matchboot.compat import numba_internals

CHANGED = f"numba {numba.__version__} has changed. Update compat/numba_internals.py."


def double(x):
    return 2 * x


def test_the_hook_decides_what_a_first_call_runs():
    kernel = numba.njit(double)
    numba_internals.intercept_compiling(kernel, lambda *_: lambda x: f"the fallback on {x}")
    assert kernel(3) == "the fallback on 3", CHANGED


def test_a_kernel_is_read_from_the_cache_that_it_was_given(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    numba_internals.prepare_to_load_kernels()
    for expected_hits in (0, 1):
        kernel = numba.njit(double)
        numba_internals.cache_on_disk(kernel, double)
        assert kernel(3) == 6
        assert len(kernel.stats.cache_hits) == expected_hits, CHANGED


def test_code_that_counts_no_references_cannot_make_an_array():
    def sum_of_new_array():
        return np.zeros(3).sum()

    kernel = numba.njit(**numba_internals.NO_REFERENCE_COUNTING)(sum_of_new_array)
    with pytest.raises(numba.TypingError, match="zeros"):
        kernel()
