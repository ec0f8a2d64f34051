# The entries of Nav2's parameter file that concern odometry. Merge them into yours.
# Behind robot_localization, each odom_topic is odometry/filtered.
# Our transform has its image's stamp, so it is a frame and its processing old. Hence the tolerances.
# If base_footprint is the parent of base_link on your robot, launch us with base_frame:=base_footprint.
bt_navigator:
  ros__parameters:
    robot_base_frame: base_link
    odom_topic: odom
    transform_tolerance: 0.3

controller_server:
  ros__parameters:
    odom_topic: odom

velocity_smoother:
  ros__parameters:
    odom_topic: odom  # read with `feedback: CLOSED_LOOP`

behavior_server:
  ros__parameters:
    robot_base_frame: base_link
    transform_tolerance: 0.3

collision_monitor:
  ros__parameters:
    base_frame_id: base_link  # Nav2's own file has base_footprint
    odom_frame_id: odom
    transform_tolerance: 0.3

docking_server:
  ros__parameters:
    odom_topic: odom

following_server:
  ros__parameters:
    odom_topic: odom

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      transform_tolerance: 0.3

global_costmap:
  global_costmap:
    ros__parameters:
      robot_base_frame: base_link
      transform_tolerance: 0.3
