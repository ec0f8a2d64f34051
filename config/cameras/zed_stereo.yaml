# A ZED's rectified pair, from zed_wrapper 5.1 or later with video.publish_left_right set to true:
#   ros2 launch zed_wrapper zed_camera.launch.py camera_model:=zed2i publish_tf:=false
# Without publish_tf:=false, the driver publishes odom and map transforms of its own.
# For imu:=auto, the driver places the IMU with publish_imu_tf:=true. Raise its sensors.sensors_pub_rate to 200.
camera_prefix: zed/zed_node
image: left/color/rect/image
right_image: right/color/rect/image
imu_topic: imu/data
mode: stereo
