# A RealSense's infrared pair, from realsense2_camera 4.55 or later:
#   ros2 launch realsense2_camera rs_launch.py enable_infra1:=true enable_infra2:=true
# The projector's dots move with the camera, so switch it off:
#   ros2 param set /camera/camera depth_module.emitter_enabled 0
# For imu:=auto, add enable_gyro:=true enable_accel:=true unite_imu_method:=2 to the driver's command.
camera_prefix: camera/camera
image: infra1/image_rect_raw
right_image: infra2/image_rect_raw
imu_topic: imu
mode: stereo
