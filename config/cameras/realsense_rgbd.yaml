# A RealSense's colour image with aligned depth, from realsense2_camera 4.55 or later:
#   ros2 launch realsense2_camera rs_launch.py align_depth.enable:=true enable_sync:=true
# Only on a D405 with a driver before 4.57.4, add image:=/camera/camera/color/image_rect_raw.
# For imu:=auto, add enable_gyro:=true enable_accel:=true unite_imu_method:=2 to the driver's command.
camera_prefix: camera/camera
image: color/image_raw
depth_image: aligned_depth_to_color/image_raw
imu_topic: imu
mode: rgbd
