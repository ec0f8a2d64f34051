# A libcamera camera, such as a Raspberry Pi's, from camera_ros:
#   ros2 run camera_ros camera_node
camera_prefix: camera
image: image_raw
mode: mono
