from beblid_ros.kernels import jit
from support import python


def test_it_starts_with_nowhere_to_keep_a_cache():
    script = """
import tempfile
tempfile.tempdir = "/proc/nowhere"
import numpy as np, beblid_ros
from beblid_ros.kernels import jit
print(jit.CACHE_FOLDER, beblid_ros.Camera(2, 2, 0, 0).normalize([[1, 1]]).tolist())
"""
    assert python("-c", script, HOME="/proc/nowhere", XDG_CACHE_HOME="", NUMBA_CACHE_DIR="") == "None [[0.5, 0.5]]\n"


def test_a_cache_is_named_by_every_source_that_its_kernels_import(monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "_ROOT", tmp_path)
    (tmp_path / "top.py").write_text("from beblid_ros.kernels import middle as m")
    (tmp_path / "middle.py").write_text("from beblid_ros.kernels.vector import a")
    names = set()
    for text in ("a = 1", "a = 2"):
        (tmp_path / "vector.py").write_text(text)
        jit._fingerprint.cache_clear()
        names.add(jit._fingerprint(tmp_path / "top.py"))
    assert len(names) == 2


def test_a_cached_kernel_runs_without_loading_the_compiler():
    script = """
import sys, beblid_ros
print(beblid_ros.Camera(2, 2, 0, 0).normalize([[1, 1]]).tolist(), "numba.np.arraymath" in sys.modules)
"""
    python("-c", script)
    assert python("-c", script) == "[[0.5, 0.5]] False\n"
