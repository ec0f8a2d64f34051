# A ZED's left image with its depth, from zed_wrapper before 5.1, which renamed the images:
#   ros2 launch zed_wrapper zed_camera.launch.py camera_model:=zed2i publish_tf:=false
# Without publish_tf:=false, the driver publishes odom and map transforms of its own.
# For imu:=auto, the driver places the IMU with publish_imu_tf:=true. Raise its sensors.sensors_pub_rate to 200.
camera_prefix: zed/zed_node
image: rgb/image_rect_color
depth_image: depth/depth_registered
imu_topic: imu/data
mode: rgbd
