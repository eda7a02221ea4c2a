"""Big fields at 10 Hz, as three processes on the wall clock. Arguments choose rows by a word."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DRIFT, hall, live_field, table

import numpy as np
import yaml

STEPS = int(os.environ.get("STEPS", 1000))


def linked(tags):
    document = hall("range", 4 * tags, tags, None, dt=0.1, max_range=20)
    document["selection"]["links"] = tags // 5
    return document


FIELDS = {
    "400, white": live_field(400, 10),
    "400, drifting": live_field(400, 10, **DRIFT),
    "2,000, white": live_field(2000, 10),
    "400 ranges of 20 m, 100 tags": hall("range", 400, 100, 20, dt=0.1, max_range=20),
    "400 that see all, 20 tags": hall("position", 400, 20, 10, dt=0.1),
    **{f"{tags} tags, {tags // 5} links": linked(tags) for tags in (100, 200, 300)},
}


def ticks():
    """Return the processors' time so far, and that which a hypervisor gave to others."""
    times = [*map(int, Path("/proc/stat").read_text().split()[1:9])]
    return np.array([sum(times), times[7]])


def row(name):
    before = ticks()
    with TemporaryDirectory() as folder:
        path = Path(folder, "field.yaml")
        path.write_text(yaml.safe_dump(FIELDS[name]))
        command = ["sim", path, "--rate", "1", "--steps", str(STEPS), "--json"]
        output = subprocess.check_output([sys.executable, "-m", "sensorsel_ros", *command])
    result, (total, stolen) = json.loads(output), ticks() - before
    figures = (f"{result[k]:.3g}" for k in ("latency_ms_median", "latency_ms_p99", "rmse", "nees"))
    return [name, result["missed_steps"], result["fallbacks"], *figures, f"{stolen / total:.0%}"]


def main():
    names = [name for name in FIELDS if any(word in name for word in sys.argv[1:] or [""])]
    header = ["Sensors", "Missed", "Fallbacks", "Median, ms", "99%, ms", "RMSE, m", "NEES"]
    title = f"{STEPS} steps; from the last reading to the next command"
    table(title, [*header, "CPU stolen"], [*map(row, names)])


if __name__ == "__main__":
    main()
