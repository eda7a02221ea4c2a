"""The search for targets without a track: new ones, and labelled ones that were lost."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.undetected import expected_detections, missed_target_cost
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.intensity_grid import Grid

SHARE = 0.1
"""Of the activations, or of the steps if that is more, that go to searching whatever it costs."""

LIKELY = 0.05  # targets; a look that should find so many does not wait for its turn
_TIE_BREAK = 1e-6  # of the tracks' cost: enough to send out the sensors that no track needs
_TURNS = 0.1  # of its finds, that a sensor which has just looked gives up to its equals
_CANDIDATES = 3  # in case the best has spent its budget
DOUBT = 0.1  # A sensor may be down, so no look rules a place out for good.


class Search:
    """Keeps the intensity of undetected targets, given who has looked where."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None
        self._scenario, self._targets, self._grid = scenario, scenario.targets, Grid(scenario)
        has_patterns = self._targets.has_patterns
        self._is_open = self._targets.is_unlabelled or has_patterns  # New targets may come.
        self._survival = float(np.exp(-min(scenario.motion.dt / self._targets.turnover, 1.0)))
        self._count = self._targets.expected * self._is_open
        self._detection = np.minimum(scenario.catalogue.detection, 1 - DOUBT)
        self._new = self._grid.anywhere(self._count)
        self._lost: dict[str, Array] = {}
        self._idle = np.zeros(len(scenario.catalogue))  # steps since each sensor looked
        self._credit = 0.0
        self.searchers: list[int] = []

    def seek(self, lost: dict[str, Track]) -> None:
        """Say which labelled targets are lost now. The search starts from their tracks."""
        self._lost = {
            name: self._lost[name] if name in self._lost else self._around(track)
            for name, track in lost.items()
        }

    def heard_near(self, name: str, position: Array, reach: float) -> None:
        """Move the search for a lost target to a sensor whose reading of it failed the gate."""
        if name in self._lost and np.isfinite([*position, reach]).all():
            self._lost[name] = self._grid.around(position, reach / 2)

    def _around(self, track: Track) -> Array:
        places = list(self._scenario.motion.position)
        deviation = np.sqrt(track.covariance[places, places].mean())
        return self._grid.around(track.mean[places], deviation)

    def rewards(self, problem: JointProblem, network: Network, doubts: Array) -> Array:
        """Return what activations save by finding targets, (N, L), and choose the next `searchers`.

        `doubts`, (M, dims + 1), are the places of tracks, and the chance that each is wrongly
        reported or wrongly not. A look settles that too.
        """
        self.searchers = []
        if not (self._is_open or self._lost):
            return problem.rewards
        mass = sum(self._lost.values(), self._new.copy())
        np.add.at(mass, self._grid.cells_of(doubts[:, :-1]), doubts[:, -1])
        found = expected_detections(self._grid, mass, network, problem.limits, self._detection)
        found *= 1 - _TURNS / (1 + self._idle)
        best = np.argsort(-found[0], kind="stable")[:_CANDIDATES]
        is_weighed = self._targets.is_unlabelled and problem.objective in ("average", "final")
        is_urgent = found[0].max() > LIKELY and not (is_weighed and problem.accuracy is None)
        if self._credit >= 1 or (is_urgent and (network.catalogue.is_local or not problem.targets)):
            self.searchers = best[found[0, best] > 0].tolist()
        if is_weighed:
            return missed_target_cost(self._scenario) * found
        cost = problem.targets.weights @ problem.model.firsts.position_variances
        return _TIE_BREAK * (cost or 1.0) * found / (found.max() or 1.0)

    def note(self, network: Network, awake: Array) -> None:
        """Let a step pass, in which some sensors, (L,), looked."""
        if network.catalogue.is_local or not awake.any():  # Otherwise any sensor searches.
            self._credit = min(self._credit, 1.0) + SHARE * max(awake.sum(), 1)
        if awake[self.searchers].any() or (awake.any() and not network.catalogue.is_local):
            self._credit = max(self._credit - 1, 0.0)
        self._idle = (self._idle + 1) * ~awake
        self._new = self._later(self._new, network, awake, self._count)
        self._lost = {n: self._later(own, network, awake, 1.0) for n, own in self._lost.items()}

    def _later(self, mass: Array, network: Network, awake: Array, count: float) -> Array:
        """Targets that are not found go on, leave, and come in at the rate that keeps a count."""
        if not count:
            return mass
        for sensor in np.flatnonzero(awake).tolist():
            self._grid.look(mass, network, sensor, self._detection[sensor])
        arrivals = self._grid.anywhere(count * (1 - self._survival))
        return self._survival * self._grid.moved(mass) + arrivals
