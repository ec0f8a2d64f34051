# For depthai_ros_driver, beside camera:=oak_d_stereo: the rectified pair, without the projector's dots or a network.
/**:
  ros__parameters:
    stereo:
      i_left_rect_publish_topic: true
      i_right_rect_publish_topic: true
      # Puts the baseline in the right camera's CameraInfo, where ROS wants it.
      i_reverse_stereo_socket_order: true
    # Version 3 reads these two groups.
    driver:
      i_enable_ir: false
    pipeline_gen:
      i_pipeline_type: depth
      i_nn_type: none
    # Version 2 reads this one.
    camera:
      i_enable_ir: false
      i_pipeline_type: depth
      i_nn_type: none
