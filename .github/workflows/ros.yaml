# Builds the package as the README shows, and tests it, in the official ROS 2 containers.
#
# THIS WORKFLOW HAS NEVER BEEN RUN. It has only passed actionlint. The package has not run on an
# installed ROS 2 either, nor on Humble at all, so a first failure may be the package's own.
name: ROS 2

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.distro }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distro: [jazzy, humble]
    container:
      image: ros:${{ matrix.distro }}
      options: --init  # Tests kill processes, and something must reap the orphans.
    env:
      DEBIAN_FRONTEND: noninteractive
      ROS_AUTOMATIC_DISCOVERY_RANGE: LOCALHOST
      # Humble knows only this older setting, which Jazzy deprecates.
      ROS_LOCALHOST_ONLY: ${{ matrix.distro == 'humble' && '1' || '' }}
    # Steps bypass the image's entrypoint, so each sources ROS itself. That needs bash.
    defaults:
      run:
        shell: bash

    steps:
      - uses: actions/checkout@v5
        with:
          path: src/sensorsel_ros
          persist-credentials: false

      # The image has no apt lists, and its rosdep cache is in another HOME than the job's.
      - name: Install dependencies
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          apt-get update
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths src -i -y
          python3 -m venv --system-site-packages .venv && touch .venv/COLCON_IGNORE
          .venv/bin/pip install -r src/sensorsel_ros/requirements-ros.txt

      - name: Build
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          .venv/bin/python -m colcon build

      # Ubuntu 22.04's pytest is too old for setup.cfg. Naming the requirements again keeps NumPy 1.
      - name: Install what the tests need
        run: |
          apt-get install -y --no-install-recommends "ros-$ROS_DISTRO-vision-msgs"
          .venv/bin/pip install -r src/sensorsel_ros/requirements-ros.txt \
            "pytest>=8" "pytest-xdist>=3.2" filterpy hypothesis

      # Tests that need Chromium, network namespaces or the public recordings skip here.
      - name: Test
        env:
          PYTEST_DISABLE_PLUGIN_AUTOLOAD: "1"  # ROS's own plugins fail under a newer pytest.
        run: |
          source install/setup.bash
          ros2 pkg prefix sensorsel_ros  # If it is not found, the launch files' tests only skip.
          cd src/sensorsel_ros
          ../../.venv/bin/python -m pytest -p xdist -n 3 --dist worksteal -m "not long"
