"""What maps of errors cost: a step's time with and without, and 1,000 sensors on a square km."""

import tempfile
import time
from pathlib import Path

from common import DATA, table, timed

import numpy as np
from recorded_runs import run

from sensorsel_ros import load_scenario, parse_scenario, simulate
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.mapping import Mapper
from sensorsel_ros.calibration.paths import on_truth
from sensorsel_ros.calibration.scenario_writer import write_scenario
from sensorsel_ros.calibration.walks import read_walks
from sensorsel_ros.loop import Loop
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.maps_file import SiteMaps

REPEATS = 3


def step_times(document, play):
    """Return the least CPU milliseconds a step without maps and with them, taken in turns."""
    found = []
    for _ in range(REPEATS):
        for maps in (None, document["maps"]):
            scenario, start = parse_scenario({**document, "maps": maps}), time.process_time()
            steps = play(scenario).steps
            found.append(1e3 * (time.process_time() - start) / steps)
    plain, mapped = np.reshape(found, (-1, 2)).min(axis=0)
    return [f"{plain:.1f}", f"{mapped:.1f}", f"{mapped / plain:.2f}"]


def real(path, learn, check):
    document = calibrate(load_scenario(DATA / path), learn).document
    return step_times(document, lambda scenario: Loop(scenario).run(Recorded(scenario, check)))


def large(folder):
    """Map radios with shadows of 40 m from a drive of 6,000 steps, and store the maps."""
    area, random = [[0, 1000], [0, 1000]], np.random.default_rng(0)
    radio = {"type": "rssi", "reference": -40, "exponent": 2.5, "noise": 16, "max_range": 120}
    radio["drift"] = {"variance": 16, "time_constant": 5}
    document = {
        "motion": {"model": "damped_velocity", "dt": 1, "q": 2, "time_constant": 20},
        "area": area,
        "sensors": [{"random": 1000, "area": area, **radio}],
        "selection": {"count": 10},
    }
    scenario, times = parse_scenario(document), np.arange(6000)
    path = 500 + 480 * np.sin(times[:, None] * [0.0131, 0.0172])
    rows = ["time,sensor,value"]
    for name, place in zip(scenario.sensor_ids, scenario.network.positions, strict=True):
        apart = np.linalg.norm(path - place[:2], axis=1)
        waves = np.cos(path @ random.normal(0, 1 / 25, (2, 8)) + random.uniform(0, 7, 8))
        values = -40 - 25 * np.log10(apart) + 2 * waves.sum(axis=1) + random.normal(0, 4, len(path))
        rows += [f"{100 + row},{name},{values[row]:.1f}" for row in np.flatnonzero(apart < 120)]
    truth = ["time,x,y", *(f"{100 + row},{x},{y}" for row, (x, y) in enumerate(path))]
    (folder / "log.csv").write_text("\n".join(rows))
    (folder / "truth.csv").write_text("\n".join(truth))
    source = Recorded(scenario, Excerpt(folder / "log.csv", str(folder / "truth.csv")))
    mapper = Mapper(scenario, on_truth(scenario, read_walks(scenario, source, {})))
    maps, fitting = timed(lambda: SiteMaps(mapper.maps(mapper.kernels())))
    write_scenario({**document, "maps": maps}, folder / "a.yaml", folder / "a.yaml", "calibrate")
    size, loading = (
        next(folder.glob("*.npz")).stat().st_size,
        timed(load_scenario, folder / "a.yaml")[1],
    )
    row = [len(maps.sensors), f"{fitting:.0f}", f"{size / 1e6:.0f}", f"{loading:.1f}"]
    table("1,000 sensors", ["Mapped", "One fit, s", "File, MB", "Loading, s"], [row])
    return step_times({**document, "maps": maps}, lambda own: simulate(own, steps=150))


def main():
    with tempfile.TemporaryDirectory() as folder:
        rows = [["1,000 simulated radios, 10 awake", *large(Path(folder))]]
    if DATA.is_dir():
        walks = [run(f"ble/{name}") for name in ("rectangular", "zigzagging", "straight_05")]
        rows.append(["Bluetooth", *real("ble/scenario.yaml", walks[:2], walks[2])])
        rows.append(
            ["Wi-Fi", *real("wifi/scenario.yaml", [run("wifi/walk1")], run("wifi/walk2", end=400))]
        )
    table("Milliseconds a step, under `auto`", ["Site", "Without", "With maps", "Ratio"], rows)


if __name__ == "__main__":
    main()
