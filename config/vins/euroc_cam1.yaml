%YAML:1.0
# EuRoC's right camera, as VINS-Fusion reads it.
model_type: PINHOLE
camera_name: euroc_cam1
image_width: 752
image_height: 480
projection_parameters:
  fx: 457.587
  fy: 456.134
  cx: 379.999
  cy: 255.238
distortion_parameters:
  k1: -0.28368365
  k2: 0.07451284
  p1: -0.00010473
  p2: -0.00003556
