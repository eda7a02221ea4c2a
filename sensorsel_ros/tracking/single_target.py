"""The tracker of a single target: a bank of one row."""

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.estimate import SINGLE, Estimate
from sensorsel_ros.tracking.target import TrackedTarget


class Tracker(BankTracker):
    """Assigns every reading to its one target. With a `name`, that is one of several, run alone."""

    def __init__(
        self, scenario: Scenario, step: int = 0, drops: Drops | None = None, *, name: str = SINGLE
    ) -> None:
        self._name = name
        super().__init__(scenario, step, drops)

    def _first_targets(self) -> dict[str, TrackedTarget]:
        return {SINGLE: TrackedTarget(self._scenario, self._name, self.step + 1)}

    @property
    def track(self) -> Track:
        """The track at the last closed step."""
        return self._steps[-1].bank.track(0)

    def add(self, reading: Reading) -> None:
        self._add_to(self._targets[SINGLE], reading)

    def _robot_named(self, label: str) -> TrackedTarget | None:
        return self._targets[SINGLE]

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has a reading at or after the next step's time.

        No later reading could then be nearer to that time.
        """
        step = self.step + 1
        readings = self._targets[SINGLE].readings_at(step)
        awake = self._awaited()
        if not 0 < len(awake) <= len(readings):
            return False
        time = step * self._period
        return all(sensor in readings and readings[sensor].stamp >= time for sensor in awake)

    def anchor(self) -> None:
        super().anchor()
        self._anchor([self._targets[SINGLE]])

    def _close(self) -> Estimate:
        return Estimate.of_single(self._close_targets()[SINGLE], self.learnt)
