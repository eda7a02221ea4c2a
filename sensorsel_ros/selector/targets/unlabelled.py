"""What the selector knows of unlabelled targets."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.build_joint import PlannedTargets, joint_problem
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.health import Health
from sensorsel_ros.selector.targets.base import SeveralTargets
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate


class UnlabelledTargets(SeveralTargets):
    """The tracks, confirmed or tentative. A sensor's health is whether it sends fresh scans."""

    health: Health

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.health, self._estimate = Health(scenario.catalogue), Estimate(0)

    def observe(self, estimate: Estimate) -> None:
        self._estimate, self.stamp = estimate, estimate.stamp
        nowhere = Track(estimate.stamp, np.zeros(0), np.zeros((0, 0)))
        stuck = tuple(sensor for sensor in estimate.heard if sensor in estimate.stuck)
        heard = tuple(sensor for sensor in estimate.heard if sensor not in stuck)
        scans = TargetEstimate(nowhere, heard, estimate.missed, refused=stuck, distrusted=stuck)
        self.health.note(replace(scans, faults=estimate.faults))

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        estimate, motion = self._estimate, scenario.motion
        every = [*estimate.targets.values(), *estimate.tentative]
        tracks = [one.track for one in every]
        names = [*estimate.targets, *[""] * len(estimate.tentative)]
        firsts = self._firsts(network, step, names, [scenario] * len(names), tracks)
        existence = np.array(estimate.existence or [1.0] * len(tracks))
        points = firsts.points
        deviations = np.sqrt(firsts.position_variances)
        detection = np.tile(network.catalogue.detection, (len(tracks), 1))
        for sensor in network.catalogue.occluded:
            detection[:, sensor] *= network.unhidden(sensor, points, deviations, existence)
        for own, point, one in zip(detection, points, every, strict=True):
            _leave_to_others(network, own, point, list(one.distrusted))
        # A tentative track is no promise to anyone, so `max_error` wakes nobody for it.
        count = len(estimate.targets) if scenario.selection.max_error else len(tracks)
        planned = PlannedTargets(
            names=names[:count],
            networks=[network] * count,
            firsts=firsts.only(np.arange(count)),
            weights=existence[:count],
            max_errors=[None] * count,
            detections=dict(enumerate(detection[:count])),
        )
        problem = joint_problem(scenario, planned, ledger)
        doubts = np.column_stack([points[:, : motion.dims], np.minimum(existence, 1 - existence)])
        return replace(problem, rewards=self._search.rewards(problem, network, doubts))

    def checks(self, problem: Problem, network: Network) -> list[int]:
        return self.health.due


def _leave_to_others(network: Network, detection: Array, point: Array, suspects: list[int]) -> None:
    """A sensor that may have made a track up would only confirm it. Count on others, if any see."""
    if suspects:
        others = np.delete(np.arange(len(detection)), suspects)
        detection[suspects] *= not (network.hears(point[None], others) > 0.5).any()
