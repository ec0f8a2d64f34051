import gc

import numpy as np
import pytest

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.memory import empty, zeros


@inline
def _clamped(value, limit):
    return max(min(value, limit), -limit)


@kernel
def clamp(value):
    return _clamped(value, 2), _clamped(value, 3), max(value, 1, 7)


@kernel
def allocate(rows):
    return zeros((rows, 3), np.int16), empty(rows, np.float64)


@kernel
def calls_a_kernel(value):
    return clamp(value)


def test_parts_and_extremes_work_as_in_python():
    assert [clamp(value) for value in (-9.0, 2.5)] == [(-2, -3, 7), (2, 2.5, 7)]
    assert np.isnan(clamp(np.nan)).all()
    assert gc.isenabled()


def test_arrays_start_on_a_cache_line():
    cleared, other = allocate(5)
    assert np.array_equal(cleared, np.zeros((5, 3))) and cleared.dtype == np.int16 and cleared.flags.c_contiguous
    assert other.shape == (5,) and cleared.ctypes.data % 64 == other.ctypes.data % 64 == 0
    assert allocate(0)[0].shape == (0, 3)
    with pytest.raises(ValueError, match="negative size"):
        allocate(-1)


def test_a_kernel_cannot_call_another_because_the_cache_keeps_no_code_to_link():
    with pytest.raises(Exception, match="only Python can call it"):
        calls_a_kernel(1)
