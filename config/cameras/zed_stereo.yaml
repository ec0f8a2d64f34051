# A ZED's rectified pair, from zed_wrapper 5.1 or later with video.publish_left_right set to true.
# For imu:=auto, the driver places the IMU with publish_imu_tf:=true.
camera_prefix: zed/zed_node
image: left/color/rect/image
right_image: right/color/rect/image
imu_topic: imu/data
mode: stereo
