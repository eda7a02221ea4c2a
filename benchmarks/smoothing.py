"""The time and the memory of `smooth` on long recordings."""

from pathlib import Path
from tempfile import TemporaryDirectory

from common import table, timed

import numpy as np
import yaml
from analyze_speed import sensorsel

DT = 0.1
CORNERS = np.array([[0, 0], [20, 0], [20, 15], [0, 15]])


def growth(folder):
    sensor, log, rows = {"type": "range", "noise": 0.01}, folder / "log.csv", []
    anchors = [{"id": f"a{n}", "position": at, **sensor} for n, at in enumerate(CORNERS.tolist())]
    document = {"motion": {"dt": DT, "q": 0.2}, "area": [[0, 20], [0, 15]], "sensors": anchors}
    (folder / "site.yaml").write_text(yaml.safe_dump(document), encoding="utf-8")
    for hours in (0.25, 2, 24):
        times = DT * np.arange(hours * 3600 / DT)
        walk = CORNERS[2] * (0.5 + 0.4 * np.sin(times[:, None] * [0.07, 0.11]))
        ranges = np.random.default_rng(0).normal(
            np.linalg.norm(walk[:, None] - CORNERS, axis=2), 0.1
        )
        header = "time,a0,a1,a2,a3"
        np.savetxt(log, np.column_stack([times, ranges]), "%.3f", ",", header=header, comments="")
        arguments = log, "--scenario", folder / "site.yaml", "--out", folder / "path.csv", "--force"
        (result, megabytes), seconds = timed(sensorsel, "smooth", *arguments)
        path = np.loadtxt(folder / "path.csv", delimiter=",", skiprows=1, usecols=(1, 2))
        error = np.sqrt(np.mean(np.sum((path - walk) ** 2, axis=1)))
        rows.append([hours, result["rows"], f"{seconds:.0f}", f"{megabytes:.0f}", f"{error:.3f}"])
    table("Four ranges at 10 Hz", ["Hours", "Steps", "Seconds", "Peak MB", "RMSE, m"], rows)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        growth(Path(scratch))
