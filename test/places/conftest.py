import pytest

from support import need


@pytest.fixture
def optimiser():
    need("gtsam")
    from beblid_ros.places.optimiser import Optimiser

    return Optimiser()
