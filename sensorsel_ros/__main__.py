"""`python -m sensorsel_ros` is the `sensorsel` command."""

import sys

from sensorsel_ros.programs import sensorsel

sys.exit(sensorsel())
