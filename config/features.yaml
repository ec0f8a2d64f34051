# Parameters for the launch files and `beblid run`. Copy this file and pass it as params_file.
# docs/settings.md lists them all. What is set here takes the place of the board's profile.
/**/feature_node:
  ros__parameters:
    weights: triplet-512
    ratio: 0.8
    verify: auto
    # max_features: 1000
    # mask: /etc/robot/propellers.png

/**/odometry_node:
  ros__parameters:
    odom_frame: odom
    base_frame: base_link
    publish_tf: true

/**/place_node:
  ros__parameters:
    min_age_s: 15
    # map_file: ~/maps/office.map
