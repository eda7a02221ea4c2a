"""The search for targets without a track: new ones, and labelled ones that were lost."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.undetected import expected_detections, missed_target_cost
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.intensity_grid import Grid

SEARCH_SHARE = 0.1
"""The share of the activations, or of the steps if that is more, that is reserved for searching."""

URGENT_DETECTIONS = (
    0.05  # expected targets; a look that should find so many does not wait for its share
)
MIN_MISS_PROBABILITY = (
    0.1  # the least probability of a miss: a sensor may be down, so no look is conclusive
)
_TIE_BREAK = 1e-6  # of the tracks' cost: enough to send out the sensors that no track needs
_RECENT_LOOK_PENALTY = 0.1  # of a sensor's reward just after it looked, so that equals take turns
_CANDIDATES = 3  # searchers to choose from, in case the best has spent its budget


class Search:
    """Keeps the intensity of undetected targets on a grid, as a PHD filter does without readings.

    The intensity is the expected number of targets in each cell. It falls where a sensor looks, and
    grows back as targets move and arrive.
    """

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None
        self._scenario = scenario
        self._targets = scenario.targets
        self._grid = Grid(scenario)
        self._has_arrivals = self._targets.is_unlabelled or self._targets.has_patterns
        # The probability that a target stays for one more step.
        self._survival = float(np.exp(-min(scenario.motion.dt / self._targets.turnover, 1.0)))
        self._count = self._targets.expected if self._has_arrivals else 0.0
        self._detection = np.minimum(scenario.catalogue.detection, 1 - MIN_MISS_PROBABILITY)
        self._new = self._grid.anywhere(self._count)  # the intensity of targets never seen
        self._lost: dict[str, Array] = {}  # that of each lost target
        self._idle = np.zeros(len(scenario.catalogue))  # steps since each sensor looked
        self._credit = 0.0  # activations that the search has earned and not used
        self.searchers: list[int] = []

    def seek(self, lost: dict[str, Track]) -> None:
        """Say which labelled targets are lost now. The search starts from their tracks."""
        self._lost = {
            name: self._lost[name] if name in self._lost else self._intensity_around(track)
            for name, track in lost.items()
        }

    def heard_near(self, name: str, position: Array, reach: float) -> None:
        """Move the search for a lost target to a sensor whose reading of it failed the gate."""
        if name in self._lost and np.isfinite([*position, reach]).all():
            self._lost[name] = self._grid.around(position, reach / 2)

    def _intensity_around(self, track: Track) -> Array:
        position_states = list(self._scenario.motion.position)
        deviation = np.sqrt(track.covariance[position_states, position_states].mean())
        return self._grid.around(track.mean[position_states], deviation)

    def rewards(self, problem: JointProblem, network: Network, uncertain_tracks: Array) -> Array:
        """Return what activations save by finding targets, (N, L), and choose the next `searchers`.

        `uncertain_tracks`, (M, dims + 1), has the position of each track, and the probability that
        it is wrongly reported or wrongly withheld. A look settles that too.
        """
        self.searchers = []
        if not (self._has_arrivals or self._lost):
            return problem.rewards
        intensity = sum(self._lost.values(), self._new.copy())
        np.add.at(intensity, self._grid.cells_of(uncertain_tracks[:, :-1]), uncertain_tracks[:, -1])
        expected = expected_detections(
            self._grid, intensity, network, problem.limits, self._detection
        )
        expected *= 1 - _RECENT_LOOK_PENALTY / (1 + self._idle)
        best = np.argsort(-expected[0], kind="stable")[:_CANDIDATES]
        # If missed targets are part of the cost that is minimised, the plan searches by itself.
        is_in_objective = self._targets.is_unlabelled and problem.objective in ("average", "final")
        plan_searches = is_in_objective and problem.accuracy is None
        is_urgent = expected[0].max() > URGENT_DETECTIONS and not plan_searches
        needs_searcher = network.catalogue.is_local or not problem.targets
        if self._credit >= 1 or (is_urgent and needs_searcher):
            self.searchers = best[expected[0, best] > 0].tolist()
        if is_in_objective:
            return missed_target_cost(self._scenario) * expected
        cost = problem.targets.weights @ problem.model.predicted_bank.position_variances
        return _TIE_BREAK * (cost or 1.0) * expected / (expected.max() or 1.0)

    def note(self, network: Network, awake: Array) -> None:
        """Let a step pass, in which some sensors, (L,), looked."""
        if network.catalogue.is_local or not awake.any():  # Otherwise any sensor searches.
            self._credit = min(self._credit, 1.0) + SEARCH_SHARE * max(awake.sum(), 1)
        if awake[self.searchers].any() or (awake.any() and not network.catalogue.is_local):
            self._credit = max(self._credit - 1, 0.0)
        self._idle = (self._idle + 1) * ~awake
        self._new = self._next_intensity(self._new, network, awake, self._count)
        self._lost = {
            name: self._next_intensity(intensity, network, awake, 1.0)
            for name, intensity in self._lost.items()
        }

    def _next_intensity(
        self, intensity: Array, network: Network, awake: Array, count: float
    ) -> Array:
        """Return the intensity a step later: thinned by the looks, moved, and with new arrivals.

        Targets arrive at the rate that would keep `count` of them. The argument is overwritten.
        """
        if not count:
            return intensity
        for sensor in np.flatnonzero(awake).tolist():
            self._grid.look(intensity, network, sensor, self._detection[sensor])
        arrivals = self._grid.anywhere(count * (1 - self._survival))
        return self._survival * self._grid.moved(intensity) + arrivals
