import pytest

from beblid_ros import BeblidError
from beblid_ros.launching.plans import plan_nodes


def parameters(kind, pushed="", **given):
    return {plan.executable: plan.parameters for plan in plan_nodes(kind, given, pushed)}


@pytest.mark.parametrize(
    ("camera", "topic"),
    [("realsense", "/camera/camera/imu"), ("zed", "/zed/zed_node/imu/data"), ("oak_d", "/oak/imu/data")],
)
def test_a_presets_imu_is_used_when_asked_for(camera, topic):
    nodes = parameters("slam", "/robot1", camera=camera, imu="auto")
    assert nodes["feature_node"]["imu"] == nodes["odometry_node"]["imu"] == "/robot1" + topic
    assert nodes["place_node"]["level_odom"]
    assert not any({"imu", "level_odom"} & node.keys() for node in parameters("slam", camera=camera).values())


def test_one_camera_takes_another_devices_imu():
    assert parameters("odometry", camera="usb_cam", imu="/mavros/imu/data_raw")["odometry_node"]["imu"]
    with pytest.raises(BeblidError, match="camera 'usb_cam' has no IMU"):
        parameters("odometry", camera="usb_cam", imu="auto")
    with pytest.raises(BeblidError, match="not a"):
        parameters("odometry", imu="/no such/topic")


def test_odometry_node_reads_the_imu_from_the_cameras_file(data):
    path = str(data / "sequences/euroc_mh01/mav0/cam0/sensor.yaml")
    assert parameters("odometry", imu="imu", calibration=path)["odometry_node"]["calibration"] == path
