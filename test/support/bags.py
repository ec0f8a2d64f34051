"""Writes recordings as bags."""

from contextlib import closing

import numpy as np

from beblid_ros.formats.bags import writer
from beblid_ros.formats.bags.writer import BagWriter, build, header
from beblid_ros.formats.messages.images import image_fields


def image(stamp_ns, pixels, depth=False, frame_id="optical"):
    return build("sensor_msgs/Image", header(stamp_ns, frame_id), **image_fields(pixels, depth))


def camera_infos(stamp_ns, cameras, shape):
    return writer.camera_infos(stamp_ns, "optical", cameras, *shape[::-1])


transform = writer.tf_message


def imu(stamp_ns, gyro, accel, frame_id="imu", absent=False):
    covariance, vectors = np.zeros(9), [build("geometry_msgs/Vector3", *values) for values in (gyro, accel)]
    turn = build("geometry_msgs/Quaternion", 0, 0, 0, 1)
    parts = turn, covariance, vectors[0], covariance, vectors[1], covariance - absent
    return build("sensor_msgs/Imu", header(stamp_ns, frame_id), *parts)


def write_bag(recording, folder, storage="mcap", tf=False):
    """With `tf`, the truth is a moving base and a fixed camera mount. Without, it is a pose topic."""
    mount = np.array([[0, 0, 1, 0.3], [-1, 0, 0, 0], [0, -1, 0, 0.1], [0, 0, 0, 1]])
    with closing(BagWriter(folder, storage)) as bag:
        for number, image_set in enumerate(recording.image_sets()):
            stamp, sides = image_set.stamp_ns, ("/cam/left", "/cam/right")
            infos = camera_infos(stamp, image_set.cameras, image_set.image.shape) if image_set.cameras else ()
            for side, info in zip(sides, infos):
                bag.write(side + "/camera_info", stamp, info)
            if recording.imu and not number:
                bag.write("/tf_static", stamp, transform(0, "optical", "imu", np.reshape(recording.imu.pose, (4, 4))))
            for sample in image_set.imu:
                bag.write("/cam/imu", stamp, imu(*sample))
            bag.write("/cam/left/image_raw", stamp, image(stamp, image_set.image))
            if image_set.right is not None:
                bag.write("/cam/right/image_raw", stamp, image(stamp, image_set.right))
            if image_set.depth is not None:
                bag.write("/cam/depth/image", stamp, image(stamp, image_set.depth, depth=True))
            pose = recording.truth and recording.truth.at(stamp, number)
            if pose is not None and tf:
                bag.write("/tf_static", stamp, transform(0, "base", "optical", mount))
                bag.write("/tf", stamp, transform(stamp, "map", "base", pose @ np.linalg.inv(mount)))
            elif pose is not None:
                bag.write(
                    "/truth",
                    stamp,
                    build("geometry_msgs/PoseStamped", header(stamp, "map"), writer.pose_message(pose)),
                )
    return folder
