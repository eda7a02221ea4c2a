"""The interface between the selector and its state about the targets."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.region import predicted_or_prior
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.health import SensorHealth
from sensorsel_ros.selector.step_in_progress import StepInProgress
from sensorsel_ros.selector.targets.search import Search
from sensorsel_ros.tracking.estimate import Estimate

_MAX_TRACK_LAG = 2  # steps by which a track is behind a plan, if one step is still in progress


class KnownTargets(ABC):
    """Keeps the latest estimates, and builds each step's problem from them."""

    health: SensorHealth
    stamp = 0  # of the last estimate
    is_lost = False  # there was no track to plan the last problem for, so all sensors may search

    def __init__(self) -> None:
        # The last few steps' stamps, each with the sensors that were woken for it.
        self._commands: deque[tuple[int, list[int]]] = deque(maxlen=_MAX_TRACK_LAG + 1)

    @abstractmethod
    def observe(self, estimate: Estimate) -> None:
        """Record one step's estimate."""

    @abstractmethod
    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        """Return the problem from a step on."""

    @abstractmethod
    def checks(self, problem: Problem, network: Network) -> list[int]:
        """Return the sensors of which one should wake as a cross-check, the most wanted first."""

    def searchers(self) -> list[int]:
        """Return the sensors of which one should wake to look for targets without a track."""
        return []

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        """Record which sensors, (L,), wake in the problem's first step."""
        self._commands.append((step * network.motion.period, np.flatnonzero(awake).tolist()))

    def _asked_at(self, stamp: int) -> list[int]:
        """Return the sensors that were woken for a step, if that was one of the last few."""
        return dict(self._commands).get(stamp, [])


class SeveralTargets(KnownTargets):
    """What labelled and unlabelled targets share: the search, and the step in progress."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self._search = Search(scenario)
        self._in_progress: StepInProgress | None = None

    def searchers(self) -> list[int]:
        return self._search.searchers

    def _predicted_bank(
        self,
        network: Network,
        step: int,
        names: Sequence[str],
        scenarios: Sequence[Scenario],
        tracks: Sequence[Track],
    ) -> Bank:
        """Predict the targets' tracks for a plan's first step, each by its own scenario."""
        period = network.motion.period
        stamp = step * period
        oldest = stamp - _MAX_TRACK_LAG * period  # An older one may have coasted out of all bounds.
        tracks = [
            track if track.stamp >= oldest else predicted_or_prior(scenario, track, stamp)
            for scenario, track in zip(scenarios, tracks, strict=True)
        ]
        bank = Bank.of(network, tracks, [scenario.motion for scenario in scenarios])
        return self._carried_on(bank, names, stamp)

    def _carried_on(self, bank: Bank, names: Sequence[str], stamp: int) -> Bank:
        """Predict the tracks to a stamp, allowing for readings that are planned but not fused."""
        if self._in_progress:
            bank = self._in_progress.added_to(bank, names)
        return bank.predicted(stamp)

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        assert isinstance(problem, JointProblem)
        super().commit(problem, network, awake, step)
        self._search.note(network, awake)
        self._in_progress = StepInProgress(problem, awake, step * network.motion.period)
