import os

import pytest

from support import need

# /tf has no namespace, so the nodes of tests that run side by side would take each other for rivals.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["ROS_DOMAIN_ID"] = str((int(os.environ.get("ROS_DOMAIN_ID") or 0) + int(worker[2:])) % 100)


@pytest.fixture
def probe():
    need("rclpy")
    from support.ros import Probe

    with Probe() as probe:
        yield probe
