"""Unlabelled people, beside Stone Soup's nearest-neighbour tracker and its GOSPA.

The argument is a folder with run1/ and run2/, as ../shared/data/README.md says to convert them.
Each run is tracked with the scenario that was fitted to the other. Stone Soup gets the same
readings without their bias and with their fitted covariances, those inside the area with a score
of at least the fitted middle, and the best of some settings for the very run that it is judged on.
With one camera a step they take turns, and the figures are means over who begins.
"""

import sys
import time
from contextlib import closing
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path

from common import DATA, table

import numpy as np
from joblib import Parallel, delayed
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import KalmanUpdater

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.analysis.policies import Question
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.unlabelled.scans import read_truth_steps
from sensorsel_ros.metrics.gospa import paired
from sensorsel_ros.model.events import Command
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.tracking.unlabelled.detections import detections_of
from sensorsel_ros.tracking.unlabelled.tracker import ScanTracker

START = datetime(2000, 1, 1)
# The readings that confirm a track, and the seconds without one that end it, by cameras a step.
SETTINGS = {4: [*product((3, 5), (0.3, 0.6))], 1: [*product((1, 2), (0.6, 1.1))]}


def ours(scenario, steps):
    tracker = ScanTracker(scenario)
    for step, scans in steps:
        command = Command(step, (tuple(scan.sensor for scan in scans),))
        estimates = tracker.run(command, (), [one for scan in scans for one in scan.readings])
        yield [one.track.mean[::2] for one in estimates.targets.values()]


def as_detections(scenario, scan, when):
    found = detections_of(scenario.network, [one for one in scan.readings if one.values])
    keep = ((found.points >= scenario.area[:, 0]) & (found.points <= scenario.area[:, 1])).all(
        axis=1
    )
    keep &= found.odds >= 1
    return {
        Detection(point, timestamp=when, measurement_model=LinearGaussian(4, (0, 2), noise))
        for point, noise in zip(found.points[keep], found.noise[keep], strict=True)
    }


def theirs(steps, readings, seconds):
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.3)] * 2)
    updater, deleter = KalmanUpdater(None), UpdateTimeDeleter(timedelta(seconds=seconds))
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), 3.5)
    )
    prior = GaussianState(np.zeros(4), np.diag([0, 0.3, 0, 0.3]))
    initiator = MultiMeasurementInitiator(
        prior,
        deleter,
        associator,
        updater,
        LinearGaussian(4, (0, 2), np.eye(2)),
        min_points=readings,
    )
    tracks = set()
    for when, scans in steps:
        for scan in scans:
            pairs = associator.associate(tracks, scan, when)
            for track, pair in pairs.items():
                track.append(updater.update(pair) if pair else pair.prediction)
            tracks -= deleter.delete_tracks(tracks)
            tracks |= initiator.initiate(scan - {pair.measurement for pair in pairs.values()}, when)
        yield [np.ravel(track.state_vector)[::2] for track in tracks]


def judged(tracks, moments):
    """Return GOSPA, milliseconds of CPU a step, and the most that Stone Soup's GOSPA differs by."""
    began, tracks = time.process_time(), list(tracks)
    spent, metric, values = time.process_time() - began, GOSPAMetric(c=1, p=2), []
    for own, moment in zip(tracks, moments, strict=True):
        sets = [np.reshape(points, (-1, 2)) for points in (own, list(moment.truth.values()))]
        states = [[State(point, timestamp=START) for point in points] for points in sets]
        other = metric.compute_gospa_metric(*states)[0].value["distance"] if any(states) else 0.0
        values.append((paired(*sets, 1.0)[0], other))
    mine, other = np.transpose(values)
    return np.sqrt(np.mean(mine**2)), 1e3 * spent / len(moments), np.abs(mine - other).max()


def trial(scenario, moments, cameras, first):
    """Return what `judged` does, for our tracker and for Stone Soup's under each setting."""
    steps = [
        (m.step, [s for s in m.scans if cameras == 4 or s.sensor == (first + m.step) % 4])
        for m in moments
    ]
    times = [START + timedelta(seconds=step * scenario.motion.dt) for step, _ in steps]
    given = [
        (t, [as_detections(scenario, s, t) for s in scans])
        for t, (_, scans) in zip(times, steps, strict=True)
    ]
    rivals = [judged(theirs(given, *settings), moments) for settings in SETTINGS[cameras]]
    return [judged(ours(scenario, steps), moments), *rivals]


def row(folder, run, cameras):
    own, other = (
        Excerpt(folder / f"run{n}/readings.csv", str(folder / f"run{n}/truth.csv"))
        for n in (run, 3 - run)
    )
    scenario = parse_scenario(
        calibrate(load_scenario(DATA / "people/scenario.yaml"), [other]).document
    )
    with closing(Recorded(scenario, own)) as source:
        moments = read_truth_steps(scenario, source, {})
    trials = [trial(scenario, moments, cameras, first) for first in range(4 // cameras)]
    (error, spent, _), *rivals = np.mean(trials, axis=0).tolist()
    rival, apart = min(rivals), np.array(trials)[..., 2].max()
    summary = compare(scenario, own, Question(["all"])).runs[0].summary
    cpu = f"{spent:.1f}, {rival[1]:.1f} ({rival[1] / spent:.0f})"
    return [
        run,
        cameras,
        f"{error:.2f}",
        summary.swaps if cameras == 4 else "",
        f"{rival[0]:.2f}",
        cpu,
        f"{apart:.0e}",
    ]


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    cases = product((2, 1), (4, 1))
    rows = Parallel(-1)(delayed(row)(Path(sys.argv[1]), *case) for case in cases)
    header = [
        "Run",
        "Cameras",
        "Ours",
        "Swaps",
        "Stone Soup",
        "CPU, ms a step (times)",
        "GOSPAs differ by",
    ]
    table("GOSPA in metres", header, sorted(rows))


if __name__ == "__main__":
    main()
