"""How near `calibrate --find-positions` puts real sensors to their surveyed places."""

from contextlib import closing

from common import DATA, table

import numpy as np
from joblib import Parallel, delayed
from recorded_runs import run

from sensorsel_ros import load_scenario
from sensorsel_ros.calibration.placing import placements
from sensorsel_ros.calibration.walks import read_walks
from sensorsel_ros.recording.recorded import Recorded

CASES = {
    "UWB": ("uwb/scenario.yaml", run("uwb", "ranges.csv")),
    "Wi-Fi, walk 1": ("wifi/scenario.yaml", run("wifi/walk1")),
    "Wi-Fi, walk 2": ("wifi/scenario.yaml", run("wifi/walk2")),
    "Wi-Fi, other layout": ("wifi/scenario_walk6.yaml", run("wifi/walk6")),
    "Bluetooth, zigzagging": ("ble/scenario.yaml", run("ble/zigzagging")),
}


def row(name, path, excerpt):
    scenario = load_scenario(DATA / path)
    with closing(Recorded(scenario, excerpt)) as source:
        walks = read_walks(scenario, source, {})
    found = placements(scenario, walks, range(len(scenario.catalogue))).values()
    places = np.array([one.keys["position"] for one in found])
    errors = np.linalg.norm((places - scenario.network.positions)[:, :2], axis=1)
    figures = np.median(errors), errors.max(), np.median([one.doubt for one in found])
    return [name, *(f"{figure:.2g}" for figure in figures)]


if __name__ == "__main__":
    rows = Parallel(-1)(delayed(row)(name, *case) for name, case in CASES.items())
    table(
        "Metres in the plane", ["Recording", "Median error", "Worst", "Median stated doubt"], rows
    )
