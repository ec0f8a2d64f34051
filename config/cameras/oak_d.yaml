# An OAK-D's colour image with aligned depth, from depthai_ros_driver 2. For version 3, take oak_d_3:
#   ros2 launch depthai_ros_driver camera.launch.py
# That file also starts the node that rectifies the image. The driver calls its depth `stereo`.
camera_prefix: oak
image: rgb/image_rect
depth_image: stereo/image_raw
imu_topic: imu/data
mode: rgbd
