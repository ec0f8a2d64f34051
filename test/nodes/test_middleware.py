import socket

import pytest

from beblid_ros import BeblidError
from beblid_ros.nodes.common import middleware
from support import need, refusal


@pytest.fixture
def router(monkeypatch, tmp_path):
    """An installed Zenoh, whose router's port is ours and does not listen yet."""
    (tmp_path / "librmw_zenoh_cpp.so").touch()
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_zenoh_cpp")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        monkeypatch.setattr(middleware, "_ZENOH_ROUTER", server.getsockname())
        yield server


def test_zenoh_needs_its_router_unless_the_user_has_configured_it(router, monkeypatch):
    assert "rmw_zenohd" in middleware.router_advice()
    with monkeypatch.context() as patch:
        patch.setenv("ZENOH_SESSION_CONFIG_URI", "mine.json5")
        assert not middleware.lacks_router()
    router.listen()
    assert not middleware.lacks_router()


def test_the_self_check_names_the_router_before_it_compiles(router, capsys):
    need("rclpy")
    assert "ros2 run rmw_zenoh_cpp rmw_zenohd" in refusal(capsys, "check")


def test_a_middleware_that_is_not_installed_is_named_with_its_package(monkeypatch):
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_absent_cpp")
    monkeypatch.setenv("ROS_DISTRO", "lyrical")
    with pytest.raises(BeblidError, match="apt install ros-lyrical-rmw-absent-cpp"):
        middleware.check_installed()
