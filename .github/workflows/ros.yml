# Runs the install command, and then the node and launch tests, in the official ROS images.
# This workflow has not been run yet. `.ci/robot` runs the same two scripts on stand-ins.
name: ros
on: [push, pull_request]

jobs:
  colcon:
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy, kilted, lyrical]
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    container:
      image: ros:${{ matrix.distro }}-ros-base
      options: --shm-size 1g
    defaults:
      run:
        shell: bash
    env:
      ROS_AUTOMATIC_DISCOVERY_RANGE: LOCALHOST
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/beblid_ros
      - name: Install as on a robot
        run: src/beblid_ros/tools/install --gtsam
      - name: Test
        # The public data sets are not here, which CI=true would count as a failure.
        run: |
          apt-get update && apt-get install -y procps
          CI=false src/beblid_ros/.ci/test-installed test/nodes
