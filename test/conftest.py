import os
import tempfile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# DDS never leaves this machine, and the tests never see or touch the user's own weights.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
_HOME = tempfile.TemporaryDirectory()
os.environ["XDG_DATA_HOME"] = os.environ["ROS_LOG_DIR"] = _HOME.name

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from beblid_ros import set_threads  # noqa: E402
from support import DATA, missing  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    max_examples=int(os.environ.get("BEBLID_TEST_EXAMPLES", 40)),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Or each worker, and each node that it starts, would compile the same kernels at the same time.
    if getattr(config.option, "numprocesses", None):
        from beblid_ros.cli.compiling import compiling

        with compiling():
            pass


@pytest.fixture(scope="session")
def data():
    if not (DATA / "oxford").is_dir():
        missing(f"the public data in {DATA}")
    return DATA


@pytest.fixture(autouse=True)
def _one_thread():
    set_threads(1)
