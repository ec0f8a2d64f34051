%YAML:1.0
# VINS-Fusion on feature_node's tracks: stereo and an IMU, of the EuRoC drone (calibration by Burri et al.).

# VINS-Fusion also tracks whatever comes on its image topics. Nothing may publish these, or frames arrive twice.
image0_topic: "/vins_unused/image0"
image1_topic: "/vins_unused/image1"
# With 0, a message that comes before its IMU samples leaves the estimator behind for good.
multiple_thread: 1
# A folder that exists, for vio.csv.
output_path: "/tmp"

num_of_cam: 2
# Each camera's optical frame in the IMU's.
body_T_cam0: !!opencv-matrix
  rows: 4
  cols: 4
  dt: d
  data: [0.0148655430, -0.9998809297, 0.0041402968, -0.0216401455,
         0.9995572490, 0.0149672133, 0.0257155299, -0.0646769868,
         -0.0257744367, 0.0037561884, 0.9996607272, 0.0098107306,
         0, 0, 0, 1]
body_T_cam1: !!opencv-matrix
  rows: 4
  cols: 4
  dt: d
  data: [0.0125552671, -0.9997550997, 0.0182237715, -0.0198435580,
         0.9995987812, 0.0130119052, 0.0251588363, 0.0453689425,
         -0.0253898009, 0.0179005838, 0.9995173471, 0.0078621245,
         0, 0, 0, 1]
estimate_extrinsic: 0

imu: 1
imu_topic: "/imu0"
# Noise and bias walk, far above a data sheet's, because they must cover vibration too.
acc_n: 0.1
gyr_n: 0.01
acc_w: 0.001
gyr_w: 0.0001
g_norm: 9.81
# Seconds to add to an image's stamp to get the IMU's time. Estimate it unless one clock triggers both.
td: 0.0
estimate_td: 0

max_num_iterations: 8
max_solver_time: 0.04
# Pixels at a focal length of 460.
keyframe_parallax: 10.0

# The rest serves VINS's own tracker, which is idle. The estimator works on feature_node's rays.
cam0_calib: "euroc_cam0.yaml"
cam1_calib: "euroc_cam1.yaml"
image_width: 752
image_height: 480
max_cnt: 150
min_dist: 30
flow_back: 1
show_track: 0
