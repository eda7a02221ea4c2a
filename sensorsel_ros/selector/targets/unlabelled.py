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
        self.health = Health(scenario.catalogue)
        self._estimate = Estimate(0)

    def observe(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self.stamp = estimate.stamp
        # `Health` reads one target's estimate, so the scans are passed as one with an empty track.
        empty_track = Track(estimate.stamp, np.zeros(0), np.zeros((0, 0)))
        stuck = tuple(sensor for sensor in estimate.heard if sensor in estimate.stuck)
        heard = tuple(sensor for sensor in estimate.heard if sensor not in stuck)
        scans = TargetEstimate(empty_track, heard, estimate.missed, refused=stuck, distrusted=stuck)
        self.health.note(replace(scans, faults=estimate.faults))

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        """Return the problem of all tracks, each weighted by its probability of existence."""
        estimate = self._estimate
        targets = [*estimate.targets.values(), *estimate.tentative]
        names = [*estimate.targets] + [""] * len(estimate.tentative)
        tracks = [target.track for target in targets]
        predicted = self._predicted_bank(network, step, names, [scenario] * len(names), tracks)
        existence = np.array(estimate.existence or [1.0] * len(tracks))

        points = predicted.points
        deviations = np.sqrt(predicted.position_variances)
        detection = np.tile(network.catalogue.detection, (len(tracks), 1))  # (tracks, L)
        for sensor in network.catalogue.occluded:
            detection[:, sensor] *= network.occlusion_factors(sensor, points, deviations, existence)
        for row, target in enumerate(targets):
            suspects = list(target.distrusted)
            # A sensor that may have made a track up would only confirm it, so let others look.
            if suspects and _others_see(network, points[row], suspects):
                detection[row, suspects] = 0.0

        # `max_error` holds only for confirmed tracks, so it wakes no sensor for a tentative one.
        count = len(estimate.targets) if scenario.selection.max_error else len(tracks)
        planned = PlannedTargets(
            names=names[:count],
            networks=[network] * count,
            predicted_bank=predicted.only(np.arange(count)),
            weights=existence[:count],
            max_errors=[None] * count,
            detections=dict(enumerate(detection[:count])),
        )
        problem = joint_problem(scenario, planned, ledger)

        # A look at a track also settles whether it is wrongly reported, or wrongly not.
        error_chances = np.minimum(existence, 1 - existence)
        uncertain_tracks = np.column_stack([points[:, : scenario.motion.dims], error_chances])
        return replace(problem, rewards=self._search.rewards(problem, network, uncertain_tracks))

    def checks(self, problem: Problem, network: Network) -> list[int]:
        return self.health.due


def _others_see(network: Network, point: Array, excluded: list[int]) -> bool:
    """Tell whether any sensor but the excluded ones is more likely than not to detect a point."""
    others = np.delete(np.arange(len(network.catalogue)), excluded)
    return bool((network.hears(point[None], others) > 0.5).any())
