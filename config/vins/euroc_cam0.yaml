%YAML:1.0
# EuRoC's left camera, as VINS-Fusion reads it.
model_type: PINHOLE
camera_name: euroc_cam0
image_width: 752
image_height: 480
projection_parameters:
  fx: 458.654
  fy: 457.296
  cx: 367.215
  cy: 248.375
distortion_parameters:
  k1: -0.28340811
  k2: 0.07395907
  p1: 0.00019359
  p2: 0.00001762
