# A ZED's rectified pair, from zed_wrapper 5.1 or later with video.publish_left_right set to true.
camera_prefix: zed/zed_node
image: left/color/rect/image
right_image: right/color/rect/image
mode: stereo
