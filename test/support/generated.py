"""The message packages that .ci/messages/build generates. The run that has built them must not skip their tests."""

import importlib.util
import os

import pytest


def _needs(package):
    is_there = importlib.util.find_spec(package) or os.environ.get("BEBLID_TEST_MESSAGES")
    return pytest.mark.skipif(not is_there, reason=f"needs {package}")


needs_tf, needs_px4 = _needs("tf2_msgs"), _needs("px4_msgs")
