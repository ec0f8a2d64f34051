import pytest

from support import need


@pytest.fixture
def probe():
    need("rclpy")
    from support.ros import Probe

    with Probe() as probe:
        yield probe
