import numpy as np

from beblid_ros.geometry.poses import from_motion, on_parent_axes
from support import need

need("rclpy")
from geometry_msgs.msg import PoseWithCovarianceStamped  # noqa: E402

from beblid_ros.nodes.common.messages import header_message, pose_message  # noqa: E402
from beblid_ros.nodes.place_node.hints import HintInput  # noqa: E402


def hint_message(pose, frame="map", variances=(0.25, 0.04, 0, 0, 0, 0.07)):
    message = PoseWithCovarianceStamped(header=header_message(0, frame))
    message.pose.pose, message.pose.covariance = pose_message(pose), np.diag(variances).astype(float).ravel()
    return message


def test_a_hint_arrives_once_with_its_covariance_and_a_bad_one_is_named(probe):
    complaints, taken, pose = [], [], from_motion(np.array([1, 2, 0, 0, 0, 1.0]))
    hints = HintInput(probe.node, lambda: "map", complaints.append)
    publisher = probe.publisher("initialpose", PoseWithCovarianceStamped)
    (nowhere := hint_message(pose)).pose.pose.position.x = np.nan
    for message, words in ((hint_message(pose, "odom"), "must be in 'map'"), (nowhere, "not a position")):
        publisher.publish(message)
        probe.until(lambda words=words: complaints and words in complaints[-1])
    publisher.publish(hint_message(pose))
    probe.until(lambda: hints.pass_to(taken.append) or taken)
    hints.pass_to(taken.append)
    assert len(taken) == 1 and np.allclose(taken[0].pose, pose)
    assert np.allclose(on_parent_axes(*taken[0]), np.diag([0.25, 0.04, 1, 0.26**2, 0.26**2, 0.07]))
