"""A first path for each walk: the smoother's, with all sensors on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from io import BytesIO

import numpy as np

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.learning.learner import Learner
from sensorsel_ros.learning.stretch import Heard
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import Command
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.estimate import SINGLE
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.smoother import Smoother

_ABSURD = 0.25  # of the sensors' extent; no error of the figures moves a path so far
_DEVIATIONS = 5.0  # of the path's own doubt, likewise
_MOSTLY = 0.8  # of a stop's steps; the path may be astray for a moment


def guesses_of(
    scenario: Scenario,
    walks: Sequence[Walk],
    own: Mapping[str, Corrections],
    left_out: Collection[int],
    learner: Learner | None = None,
) -> list[list[Heard]]:
    """Return each walk's steps that have readings, given each target's `own` figures."""
    scenario, found = scenario.as_tracked(), []
    used = set(range(len(scenario.catalogue))).difference(left_out)
    period = scenario.motion.period
    for walk in walks:
        alone = replace(scenario, corrections=own.get(walk.target, {}))
        tracker, smoother = Tracker(alone, name=walk.target), Smoother(alone, BytesIO())
        tracker.learner, heard = learner, {}
        for row in np.unique(walk.rows).tolist():
            if readings := walk.frame(scenario, row, used).readings:
                silent = used.intersection(
                    np.flatnonzero(walk.asked[row] & scenario.catalogue.fades).tolist()
                )
                awake = tuple(sorted(silent.union(r.sensor for r in readings)))
                heard[row] = readings
                tracker.run(Command(walk.first + row, (awake,)), (), readings)
                smoother.add(tracker.last_steps[SINGLE])
        steps = []
        for track in smoother.backwards():
            readings = as_ranges(scenario.network, heard[track.stamp // period - walk.first])[0]
            steps.append(Heard.of(track, scenario.network, readings))
        found.append(steps[::-1])
    return found


def with_truth(scenario: Scenario, walk: Walk, steps: Sequence[Heard]) -> list[Heard]:
    """Pin the steps whose position is known, unless their readings plainly lie elsewhere.

    A stop stands or falls whole: two visits to one place look like a stay between them.
    """
    if not steps:
        return []
    places, period = list(scenario.motion.position), scenario.motion.period
    known = np.where(walk.is_known[:, None], walk.truth[:, places], walk.stops)
    known = known[[step.stamp // period - walk.first for step in steps]]
    extent = np.ptp(np.nan_to_num(scenario.network.positions), axis=0).max()
    apart = np.linalg.norm(known - [step.mean[places] for step in steps], axis=1)
    deviations = np.sqrt([step.covariance[places, places].sum() for step in steps])
    is_near = apart < _ABSURD * extent + _DEVIATIONS * deviations
    stops = np.cumsum(np.diff(known, axis=0, prepend=np.nan).any(axis=1)) - 1
    shares = (np.bincount(stops, is_near) / np.bincount(stops))[stops]
    each = zip(steps, known, shares > _MOSTLY, strict=True)
    return [step._replace(truth=truth) if holds else step for step, truth, holds in each]
