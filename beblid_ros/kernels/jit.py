"""How kernels are compiled, and where the machine code is kept."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.registry import cpu_target

from beblid_ros.kernels.compiler import Cache, Compiler, part

_ROOT = Path(__file__).parent


@functools.cache
def _fingerprint(source: Path) -> str:
    """Name a kernel file's code with all that it imports. Numba notices edits to the file itself only."""
    code = source.read_bytes()
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {numba.config.BOUNDSCHECK}".encode() + code)
    for module, names in re.findall(r"(?m)^from beblid_ros\.kernels([\w.]*) import (.*)", code.decode()):
        path = _ROOT.joinpath(*module.split("."))
        for imported in [path / name.split()[0] for name in names.split(",")] if path.is_dir() else [path]:
            digest.update(_fingerprint(imported.with_suffix(".py")).encode())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """Return the first usable cache folder, or None to compile at every start."""
    user = os.getuid() if hasattr(os, "getuid") else None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [Path(base, "beblid_ros") for base in (numba.config.CACHE_DIR, home) if os.path.isabs(base)]
    with contextlib.suppress(FileNotFoundError):
        roots.append(Path(tempfile.gettempdir(), f"beblid_ros-{user}"))
    for root in roots:
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A cache is code that we run, so it must be ours alone.
            if user is not None and (root.lstat().st_uid != user or root.stat().st_mode & 0o022):
                continue
            tempfile.TemporaryFile(dir=root).close()
            return root
        except OSError:
            continue
    return None


CACHE_FOLDER = _cache_folder()
# To return an array, Numba calls this Python function, and crashes if a signal's handler raises inside it. A cache
# is C, where no handler runs. For the same reason, no kernel returns a named tuple.
serialize._numba_unpickle = functools.cache(serialize._numba_unpickle)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, which only Python calls: cached on disk, and free of the GIL."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=Compiler)(function)
    if CACHE_FOLDER is not None:
        # Numba reads this global when a cache is made. Other users of Numba keep theirs.
        folder = CACHE_FOLDER / _fingerprint(Path(function.__code__.co_filename))
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled._cache = Cache(function)
        finally:
            numba.config.CACHE_DIR = theirs
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that neither allocates nor returns arrays, and so counts no references."""
    return part(function, allocates=False, inlined=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a `step` that dissolves into its caller, so that vectors stay in registers."""
    return part(function, allocates=False, inlined=True)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that makes arrays."""
    return part(function, allocates=True, inlined=False)


def has_feature(feature: str) -> bool:
    """Say whether the CPU that kernels are compiled for has an LLVM feature, such as `avx2`."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def describe_target() -> str:
    vectors = next((name for name in ("avx512f", "avx2", "neon") if has_feature(name)), "baseline vectors")
    return f"{cpu_target.target_context.codegen().magic_tuple()[1]} with {vectors}"
