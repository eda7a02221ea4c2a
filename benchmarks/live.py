"""400 sensors at 10 Hz as three processes on the wall clock: missed steps and latency."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import jammer_field, table

import yaml


def main():
    rows = []
    for name, extra in (
        ("white", {}),
        ("with drift", {"drift": {"variance": 20, "time_constant": 2}}),
    ):
        document = jammer_field(400, 10, dt=0.1)
        document["prior"] = {"mean": [600, -5, 200, 0], "covariance": [10, 1, 10, 1]}
        document["sensors"][0].update(extra)
        with TemporaryDirectory() as folder:
            path = Path(folder, "field.yaml")
            path.write_text(yaml.safe_dump(document))
            command = [
                sys.executable,
                "-m",
                "sensorsel_ros",
                "sim",
                path,
                "--rate",
                "1",
                "--steps",
                "1000",
                "--json",
            ]
            result = json.loads(subprocess.check_output(command))
        figures = (f"{result[key]:.1f}" for key in ("latency_ms_median", "latency_ms_p99", "nees"))
        rows.append([name, result["steps"], result["missed_steps"], *figures])
    table(
        "Last reading to next command",
        ["Noise", "Steps", "Missed", "Median, ms", "99%, ms", "NEES"],
        rows,
    )


if __name__ == "__main__":
    main()
