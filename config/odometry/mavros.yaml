# Sends our odometry to PX4. Give this file to both nodes, and remap our odom to /mavros/odometry/out.
# MAVROS turns a message into PX4's axes by static transforms from these two frames, so the names must agree.
odometry_node:
  ros__parameters:
    odom_frame: odom
    base_frame: base_link

/**/mavros:
  ros__parameters:
    odom_frame_id: odom
    base_link_frame_id: base_link

# base_link can have one parent only, and we publish it.
/**/local_position:
  ros__parameters:
    tf.send: false

/**/global_position:
  ros__parameters:
    tf.send: false
