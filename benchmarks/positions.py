"""How near `calibrate` puts real sensors of unknown position to their surveyed places."""

from copy import deepcopy

from common import DATA, table

import numpy as np
from joblib import Parallel, delayed
from recorded_runs import run

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.unknowns import read_with_unknowns
from sensorsel_ros.common.entry import Entry

CASES = {
    "UWB": ("uwb/scenario.yaml", run("uwb", "ranges.csv")),
    "Wi-Fi, walk 1": ("wifi/scenario.yaml", run("wifi/walk1")),
    "Wi-Fi, walk 2": ("wifi/scenario.yaml", run("wifi/walk2")),
    "Wi-Fi, other layout": ("wifi/scenario_walk6.yaml", run("wifi/walk6")),
    "Bluetooth, zigzagging": ("ble/scenario.yaml", run("ble/zigzagging")),
}


def row(name, path, excerpt):
    """Every position is unknown, and the walk has its truth."""
    surveyed = load_scenario(DATA / path)
    document = deepcopy(surveyed.document.value)
    for sensor in document["sensors"]:
        sensor["position"] = "unknown"
    scenario, unknowns = read_with_unknowns(Entry(document, name), find_all=False)
    fit = calibrate(scenario, [excerpt], unknowns, maps=False)

    apart = parse_scenario(fit.document).network.positions - surveyed.network.positions
    errors = np.linalg.norm(apart[:, :2], axis=1)
    variances = dict.fromkeys(surveyed.sensor_ids, 0.0)
    for estimate in fit.parameters:
        if estimate.kind == "position" and estimate.quantity != "z":
            variances[estimate.sensor] += estimate.deviation**2
    stated = np.sqrt(list(variances.values()))
    return [
        name,
        *(f"{metres:.2g}" for metres in (np.median(errors), errors.max(), np.median(stated))),
    ]


if __name__ == "__main__":
    rows = Parallel(-1)(delayed(row)(name, *case) for name, case in CASES.items())
    table(
        "Metres in the plane",
        ["Recording", "Median error", "Worst", "Median stated uncertainty"],
        rows,
    )
