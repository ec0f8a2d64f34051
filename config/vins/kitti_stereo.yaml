%YAML:1.0
# VINS-Fusion on feature_node's tracks: stereo alone, of KITTI's drives 04 to 12 (calibration by Geiger et al.).

# VINS-Fusion also tracks whatever comes on its image topics. Nothing may publish these, or frames arrive twice.
image0_topic: "/vins_unused/image0"
image1_topic: "/vins_unused/image1"
multiple_thread: 1
# A folder that exists, for vio.csv.
output_path: "/tmp"

num_of_cam: 2
# Each camera's optical frame in the left one's. The right one's x is the baseline.
body_T_cam0: !!opencv-matrix
  rows: 4
  cols: 4
  dt: d
  data: [1, 0, 0, 0,
         0, 1, 0, 0,
         0, 0, 1, 0,
         0, 0, 0, 1]
body_T_cam1: !!opencv-matrix
  rows: 4
  cols: 4
  dt: d
  data: [1, 0, 0, 0.5371507,
         0, 1, 0, 0,
         0, 0, 1, 0,
         0, 0, 0, 1]
estimate_extrinsic: 0

imu: 0

max_num_iterations: 10
max_solver_time: 0.08
# Pixels at a focal length of 460.
keyframe_parallax: 15.0

# The rest serves VINS's own tracker, which is idle. The estimator works on feature_node's rays.
cam0_calib: "kitti_cam.yaml"
cam1_calib: "kitti_cam.yaml"
image_width: 1226
image_height: 370
max_cnt: 150
min_dist: 30
flow_back: 1
show_track: 0
