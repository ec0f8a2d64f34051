%YAML:1.0
# Either rectified camera of KITTI's drives 04 to 12, as VINS-Fusion reads it.
model_type: PINHOLE
camera_name: kitti_cam
image_width: 1226
image_height: 370
projection_parameters:
  fx: 707.0912
  fy: 707.0912
  cx: 601.8873
  cy: 183.1104
distortion_parameters:
  k1: 0.0
  k2: 0.0
  p1: 0.0
  p2: 0.0
