# A RealSense's colour image with aligned depth, from realsense2_camera 4.55 or later:
#   ros2 launch realsense2_camera rs_launch.py align_depth.enable:=true enable_sync:=true
# On a D405, add image:=/camera/camera/color/image_rect_raw.
camera_prefix: camera/camera
image: color/image_raw
depth_image: aligned_depth_to_color/image_raw
mode: rgbd
