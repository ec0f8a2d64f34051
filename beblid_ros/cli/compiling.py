"""Fills the kernel cache on two cores. LLVM holds a lock in each process, so the halves are processes.

`python -m beblid_ros.cli.compiling` compiles the front end's half.
"""

from __future__ import annotations

import contextlib
import fcntl
import subprocess
import sys
from collections.abc import Iterator

from beblid_ros.formats.messages.transports import warm_up_transports
from beblid_ros.garbage import lasting_objects
from beblid_ros.inertial.warmup import warm_up_inertial
from beblid_ros.kernels.jit import CACHE_FOLDER
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS
from beblid_ros.tracking.warmup import warm_up


def _compile_front_end() -> None:
    if CACHE_FOLDER is not None:
        # `make demo` starts this while it still installs. A second process then waits, and does not repeat the work.
        with open(CACHE_FOLDER / "compiling.lock", "wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            warm_up(DEFAULT_WEIGHTS)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Compile the front end in the background while the body runs, and then the rest."""
    # It says nothing: whatever stops it is raised by the same call below.
    with subprocess.Popen([sys.executable, "-m", __name__], stderr=subprocess.DEVNULL) as background:
        try:
            yield
            with lasting_objects():
                warm_up_inertial()
                warm_up_places()
                warm_up_transports()
            background.wait()
        finally:
            background.kill()
    warm_up(DEFAULT_WEIGHTS)


if __name__ == "__main__":
    with lasting_objects():
        _compile_front_end()
