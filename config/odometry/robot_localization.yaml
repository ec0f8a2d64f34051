# Fuses our velocity with your other sensors. Give this file to both nodes: the filter then publishes odom to base_link.
/**/odometry_node:
  ros__parameters:
    publish_tf: false

/**/ekf_filter_node:
  ros__parameters:
    frequency: 30.0
    two_d_mode: false  # true for a robot on a flat floor
    publish_tf: true
    odom_frame: odom
    base_link_frame: base_link
    world_frame: odom
    # A camera's message arrives after the IMU's of the same moment, so the filter must go back for it.
    smooth_lagged_data: true
    history_length: 0.5

    # The rows are position, orientation, velocity, angular velocity and acceleration.
    odom0: odom
    odom0_config: [false, false, false,
                   false, false, false,
                   true, true, true,
                   true, true, true,
                   false, false, false]
    odom0_queue_size: 10

    # The robot's own gyroscope, if it has one that states its covariance. Give a camera's IMU to us with imu:=auto
    # instead: a RealSense's is on another topic, and an OAK-D's states zeros, so its bias would overrule us.
    imu0: imu/data
    imu0_config: [false, false, false,
                  false, false, false,
                  false, false, false,
                  true, true, true,
                  false, false, false]
    imu0_queue_size: 50
