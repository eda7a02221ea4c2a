"""Our filter beside Stone Soup's unscented and particle filters, and the time of a whole step.

All get the same readings, from sensors that take turns, stamped at their steps. All have the same
model: constant velocity, white Gaussian noise and no gate.
"""

import time
from contextlib import closing
from datetime import datetime, timedelta

from common import DATA, table, timed

import numpy as np
import yaml
from stonesoup.base import Property
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, ParticleState
from stonesoup.updater.kalman import UnscentedKalmanUpdater
from stonesoup.updater.particle import ParticleUpdater

from sensorsel_ros import parse_scenario
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import Command
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.simulation.field import SimulatedField
from sensorsel_ros.tracking.single_target import Tracker

PARTICLES, SEEDS = 5000, 3
START = datetime(2020, 1, 1)


class Sensors(NonLinearGaussianMeasurement):
    """The ranges or signal strengths of a step's sensors."""

    sensors: list = Property()
    height: float = Property()

    @property
    def ndim_meas(self):
        return len(self.sensors)

    def function(self, state, noise=False, **_):
        x, y, rows = *np.asarray(state.state_vector, dtype=float)[[0, 2]], []
        for sensor in self.sensors:
            a, b, c = sensor["position"]
            value = np.sqrt((x - a) ** 2 + (y - b) ** 2 + (self.height - c) ** 2)
            if sensor["type"] == "rssi":
                value = sensor["reference"] - 10 * sensor["exponent"] * np.log10(value)
            rows.append(value + sensor.get("bias", 0))
        return StateVectors(rows)


def in_turns(scenario, source):
    """Return each step's number, its readings and its truth, if the source has that at once."""
    total, count, steps = len(scenario.sensor_ids), scenario.selection.count[0], []
    while (step := source.next_step()) is not None:
        stamp = step * scenario.motion.period
        frame = source.frame(tuple((count * len(steps) + np.arange(count)) % total))
        nearest = {r.sensor: r for r in sorted(frame.readings, key=lambda r: -abs(r.stamp - stamp))}
        steps.append((step, [r._replace(stamp=stamp) for r in nearest.values()], frame.truth))
    return steps


def ours(document, steps):
    scenario = parse_scenario({**document, "fusion": {"gate": "off"}})
    tracker = Tracker(scenario)
    for step, readings, _ in steps:
        command = Command(step, (tuple(reading.sensor for reading in readings),))
        yield tracker.run(command, (), readings).targets[""].track.mean[[0, 2]]


def stone_soup(document, steps, seed=None):
    """Run the particle filter if there is a seed, and otherwise the unscented one."""
    scenario, motion = parse_scenario(document), document["motion"]
    model = CombinedLinearGaussianTransitionModel([ConstantVelocity(motion["q"])] * 2, seed=seed)
    state = GaussianState(scenario.prior_mean, scenario.prior_covariance, START)
    predictor, updater = KalmanPredictor(model), UnscentedKalmanUpdater(None)
    if seed is not None:
        np.random.seed(seed)
        draws = np.random.multivariate_normal(
            scenario.prior_mean, scenario.prior_covariance, PARTICLES
        )
        weights = np.full(PARTICLES, -np.log(PARTICLES))
        state = ParticleState(StateVectors(draws.T), log_weight=weights, timestamp=START)
        predictor, updater = ParticlePredictor(model), ParticleUpdater(None, ESSResampler())
    for step, readings, _ in steps:
        now = START + timedelta(seconds=(step - steps[0][0] + 1) * motion["dt"])
        state = predictor.predict(state, timestamp=now)
        if readings:
            sensors = [document["sensors"][reading.sensor] for reading in readings]
            seen = Sensors(
                ndim_state=4,
                mapping=(0, 2),
                noise_covar=np.diag([sensor["noise"] for sensor in sensors]),
                sensors=sensors,
                height=motion.get("height", 0),
            )
            detection = Detection([r.values[0] for r in readings], now, measurement_model=seen)
            state = updater.update(SingleHypothesis(state, detection))
        state.parent = state.hypothesis = None  # Or the whole past would stay in memory.
        yield np.ravel(state.mean)[[0, 2]].astype(float)


def recorded(folder, readings):
    document = yaml.safe_load((DATA / folder.split("/")[0] / "scenario.yaml").read_text())
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 0, "time_constant": 1}
    scenario = parse_scenario(document)
    excerpt = Excerpt(DATA / folder / readings, str(DATA / folder / "truth.csv"))
    with closing(Recorded(scenario, excerpt)) as source:
        steps = in_turns(scenario, source)
    stamps = np.array([step for step, *_ in steps]) * scenario.motion.period
    return document, steps, source.paths[""].at(stamps)[:, : scenario.motion.dims]


def room(kind, sensors, count, **keys):
    """Sensors at random in a 20 m room, and a start anywhere in it."""
    places = np.random.default_rng(0).uniform(0, 20, (sensors, 2)).tolist()
    return {
        "motion": {"dt": 0.5, "q": 0.02},
        "prior": {"mean": [10, 0, 10, 0], "covariance": [33, 0.1, 33, 0.1]},
        "sensors": [
            {"id": f"s{i}", "type": kind, "position": [*place, 0], **keys}
            for i, place in enumerate(places)
        ],
        "selection": {"horizon": 3, "count": count, "state_weights": [1, 0, 1, 0]},
    }


def cold_start(seed):
    document = room("range", 4, 1, noise=0.01)
    scenario = parse_scenario(document)
    steps = in_turns(scenario, SimulatedField(scenario, seed, 30))
    return document, steps, np.array([truth[""][:2] for *_, truth in steps])


def filters():
    cases = {"20 cold starts, 1 of 4 ranges": [cold_start(seed) for seed in range(20)]}
    if DATA.is_dir():
        walks = ("rectangular", "zigzagging", "straight_05")
        cases["Bluetooth, 3 walks"] = [recorded(f"ble/{walk}", "readings.csv") for walk in walks]
        cases["UWB"] = [recorded("uwb", "ranges.csv")]
    rows = []
    for name, runs in cases.items():
        cells, own_time = [], None
        for run, seeds in (
            (ours, [()]),
            (stone_soup, [()]),
            (stone_soup, [(s,) for s in range(SEEDS)]),
        ):
            errors, seconds = [], 0.0
            for seed in seeds:
                began = time.perf_counter()
                each = [
                    np.array(list(run(document, steps, *seed))) - truth
                    for document, steps, truth in runs
                ]
                seconds += time.perf_counter() - began
                errors.append(np.mean([np.sqrt(np.nanmean((e**2).sum(axis=1))) for e in each]))
            step_ms = 1e3 * seconds / len(seeds) / sum(len(steps) for _, steps, _ in runs)
            own_time = own_time or step_ms
            spread = (
                f" ± {np.std(errors, ddof=1) / len(errors) ** 0.5:.1g}" if len(errors) > 1 else ""
            )
            cells.append(
                f"{np.mean(errors):#.3g}{spread} m, {step_ms:.1f} ms ({step_ms / own_time:.1f})"
            )
        rows.append([name, *cells])
    header = ["Readings", "Ours", "Unscented", f"{PARTICLES:,} particles, {SEEDS} seeds"]
    table("Mean RMSE, and time a step (times ours)", header, rows)


def whole_steps():
    drift, blocked = (
        {"variance": 0.1, "time_constant": 10},
        {"excess": 0.03, "power": 1.5, "slow": 0.7},
    )
    rows = []
    for name, document in {
        "signal strength, drifting": room("rssi", 12, 3, noise=36, reference=-60, exponent=1.5),
        "ranges with blocked paths": room("range", 12, 3, noise=0.1, drift=drift, blocked=blocked),
        "sharp ranges": room("range", 12, 3, noise=0.01),
    }.items():
        scenario = parse_scenario({**document, "area": [[0, 20], [0, 20]]})
        loop, field, times, sizes = Loop(scenario), SimulatedField(scenario, 0, 500), [], []
        while (step := field.next_step()) is not None:
            estimate, seconds = timed(loop.step, step, field.frame)
            times.append(1e3 * seconds)
            sizes.append(len(estimate.targets[""].track.components))
        figures = [np.mean(times), np.percentile(times, 99), np.max(times), np.mean(sizes)]
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    header = ["3 of 12 sensors", "Mean, ms", "99%", "Worst", "Components"]
    table("Filter and plan together, over 500 steps", header, rows)


if __name__ == "__main__":
    filters()
    whole_steps()
