import pytest

from beblid_ros import BeblidError
from beblid_ros.launching.plans import plan_nodes
from support import ROOT


def plans(kind, pushed="", **given):
    return {plan.executable: plan for plan in plan_nodes(kind, given, pushed)}


def test_one_camera_flies_on_the_controllers_imu_and_a_cameras_own_comes_first():
    for given, prefix, imu in (
        ({"flight_controller": "px4", "camera": "camera_ros"}, "/uav/fmu", "/uav/fmu/out/sensor_combined"),
        ({"flight_controller": "mavros", "flight_prefix": "/fc/"}, "/fc", "/fc/imu/data_raw"),
        ({"flight_controller": "px4", "camera": "realsense"}, "/uav/fmu", "/uav/camera/camera/imu"),
        ({"params_file": str(ROOT / "config/odometry/mavros.yaml")}, "/uav/mavros", "/uav/mavros/imu/data_raw"),
    ):
        features, odometry = (plan.parameters for plan in plans("odometry", "/uav", imu="auto", **given).values())
        assert (odometry["flight_prefix"], odometry["imu"], features["imu"]) == (prefix, imu, imu)


def test_slam_maps_with_the_robots_own_odometry_or_renames_ours():
    own = plans("slam", camera="realsense", imu="auto", visual_odometry="false", odom_topic="/wheels", planar="true")
    assert list(own) == ["feature_node", "place_node"] and own["place_node"].remappings == [("odom", "/wheels")]
    assert own["place_node"].parameters["planar"] and "level_odom" not in own["place_node"].parameters
    both = plans("slam", odom_topic="visual", publish_tf="false", camera_mount="0 0 1 0 0 0")
    assert both["odometry_node"].remappings == both["place_node"].remappings == [("odom", "visual")]
    assert not both["odometry_node"].parameters["publish_tf"] and both["place_node"].parameters["camera_mount"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"flight_controller": "ardupilot"}, "one of none, px4, mavros"),
        ({"flight_prefix": "/fmu"}, "needs flight_controller"),
        ({"flight_controller": "px4", "visual_odometry": "false"}, "needs our odometry"),
        ({"camera_mount": "0 0 0"}, "six numbers"),
        ({"camera_mount": "0 0 0 0 nan 0"}, "six numbers"),
        ({"camera_mount": "0 0 0 0 30 0"}, "radians"),
        ({"odom_topic": "a b"}, "not a valid ROS name"),
    ],
)
def test_a_mistake_is_refused_before_any_node_starts(given, cause):
    with pytest.raises(BeblidError, match=cause):
        plans("slam", **given)
