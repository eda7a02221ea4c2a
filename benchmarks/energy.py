"""What `max_error` and `lifetime` save, in simulation and on the public recordings."""

import sys

from common import DATA, table

import numpy as np
from joblib import Parallel, delayed
from recorded_runs import halves, run

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.analysis.policies import Question
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.loop import Loop
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.simulation.field import SimulatedField

COUNTS, STEPS, SEEDS = (1, 2, 3, 4), 300, 2
LIMITS = ((1, 1.3), (1, 1.0), (2, 1.1), (3, 1.05))  # times the expected error at a count
REAL = {
    "UWB": ("uwb/scenario.yaml", *halves("uwb", 67.5, readings="ranges.csv")[0]),
    "Bluetooth": ("ble/scenario.yaml", run("ble/zigzagging"), run("ble/straight_05")),
    "Wi-Fi": ("wifi/scenario.yaml", run("wifi/walk1"), run("wifi/walk2", end=700)),
}


def simulated(name):
    """The demo's field, or 16 range sensors whose noise grows with distance."""
    if name == "Jammer":
        document = load_scenario(shipped("demo.yaml")).document.value
        return {**document, "selection": {"horizon": 5, "state_weights": [1, 0, 1, 0]}}
    area = [[0, 60], [0, 60]]
    sensors = {"grid": [4, 4], "area": area, "type": "range", "noise": 0.01}
    return {
        "motion": {"model": "damped_velocity", "dt": 0.5, "q": 0.3, "time_constant": 10},
        "area": area,
        "prior": {"mean": [30, 0, 30, 0], "covariance": 1},
        "sensors": [{**sensors, "noise_per_square_metre": 1e-3}],
        "selection": {"horizon": 3, "state_weights": [1, 0, 1, 0]},
    }


def outcome(scenario, excerpt):
    """Return each step's sensors awake, true error and expected error, (3, T)."""
    if excerpt:
        comparison = compare(scenario, excerpt, Question(["auto"]))
        pairs = [(comparison.runs[0].history, comparison.reference)]
    else:
        pairs = []
        for seed in range(SEEDS):
            (loop := Loop(scenario)).run(SimulatedField(scenario, seed, STEPS))
            pairs.append((loop.history, None))
    parts = [
        [[*map(len, h.active())], h.errors(truth)[0], np.sqrt(np.einsum("tii->t", h.covariances))]
        for h, truth in pairs
    ]
    return np.hstack(parts)


def rms(values):
    return float(np.sqrt(np.nanmean(values**2)))


def rows_of(name):
    excerpt = None
    if name in REAL:
        path, learn, excerpt = REAL[name]
        document = calibrate(load_scenario(DATA / path), [learn]).document
    else:
        document = simulated(name)
    scenario, total = parse_scenario(document), len(parse_scenario(document).sensor_ids)
    fixed = {k: outcome(scenario.with_selection(count=k), excerpt) for k in COUNTS}
    rmse, accuracy, lasting = np.array([rms(fixed[k][1]) for k in COUNTS]), [], []
    for count, factor in LIMITS:
        limit = float(f"{factor * rms(fixed[count][2]):.3g}")
        own = scenario.with_selection(count=max(COUNTS), max_error=limit)
        awake, errors, expected = outcome(own, excerpt)
        as_good = [k for k in COUNTS if rms(fixed[k][1]) <= rms(errors)]
        saved = f"{as_good[0]}: {1 - awake.mean() / as_good[0]:.0%}" if as_good else "none"
        shares = (
            f"{share:.0%}"
            for share in (1 - awake.mean() / total, kept(expected, limit), kept(errors, limit))
        )
        accuracy.append([name, limit, f"{awake.mean():.2f}", f"{rms(errors):.3g}", saved, *shares])
    steps = STEPS if excerpt is None else fixed[1].shape[1]
    for pace in (1, 2.5):
        battery = int(np.ceil(pace * steps / total))
        sensors = [{**sensor, "battery": battery} for sensor in document["sensors"]]
        own = parse_scenario({**document, "sensors": sensors})
        paced = outcome(own.with_selection(count=None, lifetime=steps * own.motion.dt), excerpt)
        counted = outcome(own.with_selection(count=int(pace)), excerpt)
        lasting.append([name, pace, f"{rms(paced[1]):.3g}", f"{rms(counted[1]):.3g}"])
    return [name, *(f"{value:.3g}" for value in rmse)], accuracy, lasting


def kept(errors, limit):
    return float(np.mean(errors[np.isfinite(errors)] <= 1.001 * limit))


def main():
    names = ["Wi-Fi", "Jammer", "Ranges", "UWB", "Bluetooth"]
    counts, accuracy, lasting = zip(*Parallel(-1)(map(delayed(rows_of), names)), strict=True)
    table("RMSE at fixed counts", ["Site", *map(str, COUNTS)], counts)
    header = ["Site", "Limit, m", "Awake", "RMSE, m", "Saved", "Against all on"]
    table("max_error", [*header, "Expected", "True"], [row for rows in accuracy for row in rows])
    header = ["Site", "Charge a step", "`lifetime`", "Fixed count"]
    table("RMSE in metres", header, [row for rows in lasting for row in rows])


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("the public recordings are not in ../shared/data")
    main()
