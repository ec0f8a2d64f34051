# An OAK-D's rectified pair, which has a global shutter, from depthai_ros_driver 3. Its parameters turn the pair on:
#   ros2 launch depthai_ros_driver driver.launch.py \
#     params_file:=$(ros2 pkg prefix --share beblid_ros)/config/drivers/oak_d_stereo.yaml
# With version 2, the file is camera.launch.py. If that names the pair image_raw, set image, right_image and
# rectified:=always.
camera_prefix: oak
image: left/image_rect
right_image: right/image_rect
imu_topic: imu/data
mode: stereo
