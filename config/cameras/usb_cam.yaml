# A USB camera, from usb_cam:
#   ros2 run usb_cam usb_cam_node_exe
# With the driver's camera.launch.py, add camera_prefix:=camera1.
image: image_raw
mode: mono
