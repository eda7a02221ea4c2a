"""Fixed-interval smoothing: each position estimated from all readings, earlier and later.

The filter runs through the recording to give a first guess, from which tracking/smoothing.py solves
for the whole path.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.analysis.dropped import MAX_GATED_SHARE
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.loop import Frame
from sensorsel_ros.model.events import Command, Reading
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.odometry import with_odometry_of
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.base import BaseTracker
from sensorsel_ros.tracking.estimate import SINGLE, Estimate, TargetEstimate
from sensorsel_ros.tracking.first_guess import FirstGuess
from sensorsel_ros.tracking.readings import usable
from sensorsel_ros.tracking.smoothing import smoothed
from sensorsel_ros.tracking.trackers import tracker_for

# The filter gives only the first guess, and costs far more a step than the solver. So after this
# many steps of one target, it skips ahead whenever the track is confirmed.
_FULLY_FILTERED_STEPS = 10_000
_SKIPPED_SECONDS = 3.0  # A walker goes about 3 m meanwhile.
_MAX_NIS = 2.0  # The readings then lie 40% further off than the scenario says that they do.

_NLOS_WARNING = (
    "Ranges read long much more than short, as behind walls, and the scenario does not say so. "
    "The path may then be off by far more than is stated. Run calibrate first."
)


@dataclass(frozen=True, eq=False)
class SmoothedPath:
    """The targets' smoothed positions, in R rows in order of time.

    A target has a row for each step from its first reading to its last.
    """

    stamps: Array  # (R,), nanoseconds on the recording's clock
    targets: tuple[str, ...]  # each row's target; "" if the scenario has no `targets`
    positions: Array  # (R, dims), metres
    covariances: Array  # (R, dims, dims), square metres
    warnings: tuple[str, ...]  # reasons to trust it less than its covariances say
    yaws: Array | None = None  # (R,), radians, if there are robots; NaN where unknown


def smoothed_path(
    scenario: Scenario, excerpt: Excerpt, *, progress: bool = False
) -> tuple[SmoothedPath, Recorded]:
    """Filter with every sensor on, and then smooth. Returns the path, and the closed recording."""
    scenario = with_odometry_of(scenario, [excerpt])
    tracker = tracker_for(scenario, Drops())
    if not isinstance(tracker, BankTracker):
        raise InputError(f"{scenario.source}: only one target, or labelled ones, can be smoothed")
    smoother = Smoother(scenario, tracker)
    with closing(Recorded(scenario, excerpt, progress=progress)) as source:
        while (step := source.next_step()) is not None:
            frame = source.frame(source.heard)
            if smoother.can_skip(frame):
                smoother.add_unfiltered(step, frame.readings)
            else:
                command = Command(step, (source.heard,))
                smoother.add(tracker.run(command, frame.reports, frame.readings))
    if path := smoother.path(progress=progress):
        return path, source
    reason = tracker.drops.first or "they do not fit the scenario"
    raise InputError(f"{source.path}: no reading could be fused; {reason}")


class Smoother:
    """Collects a tracker's steps as a first guess of each target's path, and then smooths them."""

    def __init__(self, scenario: Scenario, tracker: BankTracker) -> None:
        self._scenario = scenario.as_tracked()
        self._tracker = tracker
        self._guesses: dict[str, FirstGuess] = {}  # by target
        self._nis_sum = 0.0
        self._degrees_of_freedom = 0  # of that sum
        self._filtered_steps = 0
        self._readings_since_skip = 0
        self._steps_to_skip = 0
        self._faulty_sensors: set[int] = set()  # as of the last step that was filtered

    def add(self, estimate: Estimate) -> None:
        """Keep the step that the tracker has just done."""
        self._nis_sum += estimate.nis
        self._degrees_of_freedom += estimate.degrees
        for name, (track, step) in self._tracker.last_steps.items():
            if name not in self._guesses:
                self._guesses[name] = FirstGuess(self._scenario_of(name), name)
            self._guesses[name].add(track, step)

        self._filtered_steps += 1
        may_skip = self._scenario.targets is None and not self._scenario.robots
        if self._filtered_steps > _FULLY_FILTERED_STEPS and may_skip:
            self._plan_skip(estimate.targets[SINGLE])

    def _scenario_of(self, name: str) -> Scenario:
        """Return the scenario with a target's own settings, if it lists that target."""
        targets = self._scenario.targets
        match = targets.find(name) if targets else None
        if not match:
            return self._scenario
        _, target = match
        return self._scenario.for_target(target)

    def _plan_skip(self, estimate: TargetEstimate) -> None:
        """Skip some steps once the track is confirmed by more readings than a position needs."""
        motion = self._scenario.motion
        self._readings_since_skip += len(estimate.heard)
        is_uncertain = estimate.disputed or estimate.distrusted or estimate.track.is_ambiguous
        if not is_uncertain and self._readings_since_skip > motion.dims + 1:
            self._readings_since_skip = 0
            self._faulty_sensors = {sensor for sensor, _ in estimate.faults}
            self._steps_to_skip = int(_SKIPPED_SECONDS / motion.dt)

    def can_skip(self, frame: Frame) -> bool:
        """Tell whether the filter may miss a step. It must see any news of sensors' poses."""
        if self._steps_to_skip <= 0 or frame.reports:
            return False
        return not any(reading.pose for reading in frame.readings)

    def add_unfiltered(self, step: int, readings: list[Reading]) -> None:
        """Keep a step of the one target without filtering it."""
        self._steps_to_skip -= 1
        network = self._tracker.network
        trusted = [reading for reading in readings if reading.sensor not in self._faulty_sensors]
        stamp = step * network.motion.period
        self._guesses[SINGLE].add_unfiltered(stamp, network, usable(network, stamp, trusted))

    def path(self, *, progress: bool = False) -> SmoothedPath | None:
        """Solve for the targets' paths. Returns None if no reading was fused."""
        learnt = self._tracker.learnt
        first_paths = [path for guess in self._guesses.values() if (path := guess.path(learnt))]
        if not (self._degrees_of_freedom and first_paths):
            return None
        step_count = sum(len(path.stamps) for path in first_paths)
        with Progress(step_count, "step", shown=progress) as bar:
            tables, has_unmodelled_nlos = smoothed(self._scenario, first_paths, learnt, bar.update)

        rows = np.concatenate(tables)  # target after target
        names = np.array([path.target for path in first_paths], dtype=object)
        row_targets = names.repeat([len(table) for table in tables])
        order = np.argsort(rows["stamp"], kind="stable")

        mean_nis = self._nis_sum / self._degrees_of_freedom
        ambiguous_share = float(rows["is_ambiguous"].mean())
        warnings = [_NLOS_WARNING] if has_unmodelled_nlos else []
        warnings += _warnings(self._tracker, mean_nis, ambiguous_share)
        return SmoothedPath(
            stamps=rows["stamp"][order],
            targets=tuple(row_targets[order]),
            positions=rows["position"][order],
            covariances=rows["covariance"][order],
            warnings=tuple(warnings),
            yaws=rows["yaw"][order] if self._scenario.robots else None,
        )


def _warnings(tracker: BaseTracker, mean_nis: float, ambiguous_share: float) -> Iterator[str]:
    if sensors := _often_dropped_sensors(tracker):
        yield (
            f"Many readings were left out, of {listing(sensors)}; check those sensors' parameters."
        )
    if mean_nis > _MAX_NIS:
        yield (
            f"The readings fit the scenario badly (NIS {short(mean_nis)}), so the stated error may "
            "be too small."
        )
    if ambiguous_share:
        yield (
            f"In {ambiguous_share:.1%} of the rows the readings fit several places, such as a "
            "mirror image. The stated error covers them all; an area would rule most out."
        )


def _often_dropped_sensors(tracker: BaseTracker) -> list[str]:
    """Return "id (share)" for each sensor that had too many of its readings dropped."""
    dropped: Counter[int | None] = Counter()
    for (sensor, _), count in tracker.drops.by_sensor.items():
        dropped[sensor] += count
    ids = tracker.network.catalogue.ids
    sensors = []
    for sensor, tried in tracker.tried.items():
        share = dropped[sensor] / max(tried, dropped[sensor])
        if share > MAX_GATED_SHARE:
            sensors.append(f"{ids[sensor]} ({share:.0%})")
    return sensors
