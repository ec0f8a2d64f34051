# The entries of Nav2's parameter file that concern odometry. Merge them into yours.
# Behind robot_localization, each odom_topic is odometry/filtered.
bt_navigator:
  ros__parameters:
    robot_base_frame: base_link
    odom_topic: odom

controller_server:
  ros__parameters:
    odom_topic: odom

velocity_smoother:
  ros__parameters:
    odom_topic: odom  # read with `feedback: CLOSED_LOOP`

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      # Our transform has its image's stamp, so it is a frame and its processing old.
      transform_tolerance: 0.3

global_costmap:
  global_costmap:
    ros__parameters:
      robot_base_frame: base_link
      transform_tolerance: 0.3
