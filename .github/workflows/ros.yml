# Builds with colcon and runs the launch tests in the official ROS images.
# This workflow has not been run yet. `.ci/run` is the one that has.
name: ros
on: [push, pull_request]

jobs:
  colcon:
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy]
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
        run: |
          apt-get update && apt-get install -y python3-pip python3-venv procps
          rosdep update && rosdep install -y --from-paths src --ignore-src --skip-keys python3-numba
          python3 -m venv --system-site-packages ~/ros_venv
          ~/ros_venv/bin/pip install "numba>=0.57" "numpy==$(python3 -c 'import numpy; print(numpy.__version__)')" rosbags mcap zstandard lz4
      - name: Build and test
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          ~/ros_venv/bin/python -m colcon build
          source install/setup.bash
          # The public data sets are not here, which CI=true would count as a failure.
          CI=false ~/ros_venv/bin/python -m pytest -v src/beblid_ros/test/nodes
