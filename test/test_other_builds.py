import platform

from support import ROOT, python


def test_kernels_hold_with_bounds_checks_and_without_avx512(tmp_path):
    """One more compilation serves both: every vector load is checked, on the code that AVX2 machines run."""
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"} if platform.machine() == "x86_64" else {}
    tests = [ROOT / "test" / name for name in ("kernels", "odometry/test_input.py", "places/test_places.py")]
    output = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, NUMBA_BOUNDSCHECK="1", **target)
    assert " passed" in output


def test_bounds_checks_do_catch_a_stray_load():
    script = """
import numpy as np
from beblid_ros.kernels.posting import WHOLE
from beblid_ros.kernels.pyramid import layout, shrink
levels, size = layout(50, 50)
try:
    shrink(WHOLE, np.zeros(2500, np.uint8), np.zeros(size // 2, np.uint8), levels, 0, len(levels))
except IndexError:
    print("caught")
"""
    assert python("-c", script, NUMBA_BOUNDSCHECK="1") == "caught\n"
