# A USB camera, from usb_cam:
#   ros2 run usb_cam usb_cam_node_exe
# The driver's camera.launch.py loads the calibration of another camera, so set its camera_info_url to yours, or pass
# calibration here. It also needs camera_prefix:=camera1, and hides the compressed images from compressed:=true.
image: image_raw
mode: mono
