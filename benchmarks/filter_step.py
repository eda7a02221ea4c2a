"""One predict and update against FilterPy and Stone Soup, on the same numbers."""

from datetime import datetime, timedelta
from timeit import repeat

from common import jammer_field, table

import numpy as np
from filterpy.kalman import KalmanFilter
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from sensorsel_ros import Belief, parse_scenario, predict, update
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.model.events import Reading


def steps_for(active, sensors=400):
    """Return four functions that each do the same step and return the new mean."""
    scenario = parse_scenario(jammer_field(sensors, active))
    network, mean, covariance = scenario.network, scenario.prior_mean, scenario.prior_covariance
    transition, process = scenario.motion.transition, scenario.motion.process_noise
    seen = network.observe(transition @ mean, np.arange(active))
    matrix, shared = np.vstack(seen.jacobians), np.vstack(seen.shared)
    noise = np.diag(np.diagonal(seen.noise, axis1=1, axis2=2).ravel()) + shared @ shared.T
    measured = seen.values.ravel() + np.random.default_rng(0).normal(size=2 * active)
    readings = [Reading(i, 10**9, tuple(pair)) for i, pair in enumerate(measured.reshape(-1, 2))]
    other, start = KalmanFilter(4, 2 * active), datetime(2020, 1, 1)
    other.F, other.Q, other.H, other.R = transition, process, matrix, noise
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(1)] * 2))
    updater = KalmanUpdater(LinearGaussian(4, (0, 2) * active, noise))
    detection = Detection(measured, timestamp=start + timedelta(seconds=1))

    def ours():
        return update(
            predict(Belief(mean, covariance), transition, process), matrix, noise, measured
        ).mean

    def filterpy():
        other.x, other.P = mean, covariance
        other.predict()
        other.update(measured)
        return other.x

    def stone_soup():
        prediction = predictor.predict(GaussianState(mean, covariance, start), detection.timestamp)
        return np.ravel(updater.update(SingleHypothesis(prediction, detection)).mean)

    bank = Bank.of(network, [Track(0, mean, covariance)])

    def node():
        return fuse(bank.predicted(10**9), [network], [readings], 0.9999)[0].means[0]

    return ours, filterpy, stone_soup, node


def main():
    rows = []
    for active, sensors in ((2, 400), (10, 400), (10, 10_000), (50, 400)):
        steps = steps_for(active, sensors)
        for step in steps[1:]:
            np.testing.assert_allclose(step(), steps[0](), rtol=1e-7)
        rounds = [
            [min(repeat(step, number=200, repeat=1)) / 200 for step in steps] for _ in range(9)
        ]
        ours, *others = 1e6 * np.min(rounds, axis=0)
        rows.append(
            [
                f"{active} of {sensors:,}",
                f"{ours:.0f}",
                *(f"{t:.0f} ({t / ours:.1f})" for t in others),
            ]
        )
    header = [
        "Sensors awake",
        "`predict`, `update`",
        "FilterPy",
        "Stone Soup",
        "The node's whole step",
    ]
    table("Microseconds (times ours)", header, rows)


if __name__ == "__main__":
    main()
