# An OAK-D's colour image with aligned depth, from depthai_ros_driver 3, which Kilted and later have:
#   ros2 launch depthai_ros_driver driver.launch.py
# The camera itself undistorts this image. The driver calls its depth `stereo`.
camera_prefix: oak
image: rgb/image_raw
depth_image: stereo/image_raw
imu_topic: imu/data
mode: rgbd
