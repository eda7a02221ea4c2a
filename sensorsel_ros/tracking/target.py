"""A tracker's state for one target: its model, and its readings sorted by step."""

from collections.abc import Sequence

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.fitting.window import Window
from sensorsel_ros.model.corrections import TargetView
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Odometer
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.dead_reckoning import DeadReckoning
from sensorsel_ros.tracking.emissions import Emissions


class TrackedTarget:
    """All that a tracker keeps of a target outside its closed steps."""

    def __init__(self, scenario: Scenario, name: str, first: int) -> None:
        """`scenario` is that of this target alone, and `first` is its first step."""
        self.scenario = scenario
        self.name = name
        self.first = first
        self.view = TargetView(name, scenario.corrections, scenario.motion)
        self.window = Window(name)  # its readings for the learner
        self.emissions = Emissions()
        odometry = scenario.motion.odometry
        self.reckoning = DeadReckoning(odometry) if odometry else None
        self.heard_without_odometry: int | None = None  # the outage's first step with a reading
        self.hidden = 0.0  # m^2 on each axis, that the track's covariance lacks
        self.is_anchored = False  # whether the time of its prior is fixed
        self.redo_from: int | None = None  # the first closed step that must be done again
        # Since its last estimate:
        self.fused_late: set[int] = set()  # sensors
        self.out_of_range: set[int] = set()  # sensors that have said that they see no target
        self._readings: dict[int, dict[int, Reading]] = {}  # by step, and by sensor

    def readings_at(self, step: int) -> dict[int, Reading]:
        """Return a step's readings, by sensor."""
        return self._readings.get(step, {})

    def keep(self, step: int, reading: Reading) -> bool:
        """Store a reading, unless its sensor has one that is nearer to the step's time.

        Returns whether it was stored. Raises RejectedError for a duplicate.
        """
        readings = self._readings.setdefault(step, {})
        if stored := readings.get(reading.sensor):
            if stored.stamp == reading.stamp:
                name = self.scenario.sensor_ids[reading.sensor]
                raise RejectedError("duplicate", f"{name} sent a reading twice")
            time = step * self.scenario.motion.period
            # Of two that are equally near, the earlier one stays.
            if (abs(stored.stamp - time), stored.stamp) < (
                abs(reading.stamp - time),
                reading.stamp,
            ):
                return False
        readings[reading.sensor] = reading
        return True

    def redo(self, step: int) -> None:
        """Note that a closed step, and so all after it, must be done again."""
        step = max(step, self.first)
        self.redo_from = step if self.redo_from is None else min(step, self.redo_from)

    def start_over(self, first: int) -> None:
        """Make this the first step: no earlier one is done again, or used for learning."""
        self.first = first
        self.is_anchored = True
        self.redo_from = None
        self.window = Window(self.name)

    def forget_before(self, step: int) -> None:
        """Drop the readings of steps that can no longer be done again."""
        while self._readings and (oldest := min(self._readings)) < step:
            del self._readings[oldest]
        if self.reckoning:
            self.reckoning.forget_before((step - 1) * self.scenario.motion.period)

    def odometer_at(self, step: int) -> Odometer | None:
        """Return what a robot's odometry had counted by a step, if it covers that."""
        return self.reckoning.at(step * self.scenario.motion.period) if self.reckoning else None


def with_sensor_poses(network: Network, readings: Sequence[Reading]) -> Network:
    """Return the network with moving sensors where they were at their readings' times."""
    for reading in readings:
        network = network.updated(reading.pose) if reading.pose else network
    return network
