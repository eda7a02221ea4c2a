"""The best path that a whole recording gives."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.analysis.dropped import MANY_GATED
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
# many steps of one target, it skips ahead whenever it is sure. A walker goes about 3 m meanwhile.
_ALL_FILTERED = 10_000
_SKIPPED_SECONDS = 3.0
_MISFIT = 2.0  # NIS; the readings then lie 40% further off than the scenario says that they do

_BLOCKED = (
    "Ranges read long much more than short, as behind walls, and the scenario does not say so. "
    "The path may then be off by far more than is stated. Run calibrate first."
)


@dataclass(frozen=True, eq=False)
class SmoothedPath:
    """R rows in order of time: one for each target and step, from its first reading to its last."""

    stamps: Array  # (R,), nanoseconds on the recording's clock
    targets: tuple[str, ...]  # each row's; empty names without `targets`
    positions: Array  # (R, dims)
    covariances: Array  # (R, dims, dims)
    warnings: tuple[str, ...]  # reasons to trust it less than its covariances say
    yaws: Array | None = None  # (R,), if there are robots; NaN where a heading is unknown


def smoothed_path(
    scenario: Scenario, excerpt: Excerpt, *, progress: bool = False
) -> tuple[SmoothedPath, Recorded]:
    """Filter with every sensor on, and solve from there. Returns the path, and its source."""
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
    """Keeps the steps of a tracker's targets, and then smooths them."""

    def __init__(self, scenario: Scenario, tracker: BankTracker) -> None:
        self._scenario = scenario.as_tracked()
        self._tracker = tracker
        self._guesses: dict[str, FirstGuess] = {}
        self._nis = 0.0
        self._degrees = 0
        self._filtered = 0  # steps
        self._fused_lately = 0  # readings since steps were last skipped
        self._to_skip = 0  # steps
        self._faulty: set[int] = set()  # sensors, as of the last step that was filtered

    def add(self, estimate: Estimate) -> None:
        """Keep the step that the tracker has just done."""
        self._nis += estimate.nis
        self._degrees += estimate.degrees
        for name, (track, step) in self._tracker.last_steps.items():
            if name not in self._guesses:
                found = self._scenario.targets and self._scenario.targets.find(name)
                alone = self._scenario.for_target(found[1]) if found else self._scenario
                self._guesses[name] = FirstGuess(alone, name)
            self._guesses[name].add(track, step)

        self._filtered += 1
        may_skip = self._scenario.targets is None and not self._scenario.robots
        if self._filtered > _ALL_FILTERED and may_skip:
            self._plan_skip(estimate.targets[SINGLE])

    def _plan_skip(self, estimate: TargetEstimate) -> None:
        """Skip some steps once enough readings have confirmed the track."""
        motion = self._scenario.motion
        self._fused_lately += len(estimate.heard)
        is_sure = not (estimate.disputed or estimate.distrusted or estimate.track.is_ambiguous)
        if is_sure and self._fused_lately > motion.dims + 1:
            self._fused_lately = 0
            self._faulty = {sensor for sensor, _ in estimate.faults}
            self._to_skip = int(_SKIPPED_SECONDS / motion.dt)

    def can_skip(self, frame: Frame) -> bool:
        """Tell whether the tracker need not see the next step."""
        return self._to_skip > 0 and not frame.reports and not any(r.pose for r in frame.readings)

    def add_unfiltered(self, step: int, readings: list[Reading]) -> None:
        """Keep a step of the one target without filtering it."""
        self._to_skip -= 1
        network = self._tracker.network
        sound = [one for one in readings if one.sensor not in self._faulty]
        stamp = step * network.motion.period
        self._guesses[SINGLE].add_unfiltered(stamp, network, usable(network, stamp, sound))

    def path(self, *, progress: bool = False) -> SmoothedPath | None:
        """Solve for the paths, unless nothing was fused."""
        learnt = self._tracker.learnt
        guesses = [path for one in self._guesses.values() if (path := one.path(learnt))]
        if not (self._degrees and guesses):
            return None
        with Progress(sum(len(one.stamps) for one in guesses), "step", shown=progress) as bar:
            tables, lacks_blocked_paths = smoothed(self._scenario, guesses, learnt, bar.update)
        rows = np.concatenate(tables)
        order = np.argsort(rows["stamp"], kind="stable")
        names = np.array([one.target for one in guesses], dtype=object)
        ambiguous = float(rows["is_ambiguous"].mean())
        warnings = list(_warnings(self._tracker, self._nis / self._degrees, ambiguous))
        if lacks_blocked_paths:
            warnings.insert(0, _BLOCKED)
        return SmoothedPath(
            stamps=rows["stamp"][order],
            targets=tuple(names.repeat([len(table) for table in tables])[order]),
            positions=rows["position"][order],
            covariances=rows["covariance"][order],
            warnings=tuple(warnings),
            yaws=rows["yaw"][order] if self._scenario.robots else None,
        )


def _warnings(tracker: BaseTracker, nis: float, ambiguous: float) -> Iterator[str]:
    refused: Counter[int | None] = Counter()
    for (sensor, _), count in tracker.drops.by_sensor.items():
        refused[sensor] += count
    ids = tracker.network.catalogue.ids
    shares = {ids[s]: refused[s] / max(n, refused[s]) for s, n in tracker.tried.items()}
    if many := [f"{name} ({share:.0%})" for name, share in shares.items() if share > MANY_GATED]:
        yield f"Many readings were left out, of {listing(many)}; check those sensors' parameters."
    if nis > _MISFIT:
        yield (
            f"The readings fit the scenario badly (NIS {short(nis)}), so the stated error may be "
            "too small."
        )
    if ambiguous:
        yield (
            f"In {ambiguous:.1%} of the rows the readings fit several places, such as a mirror "
            "image. The stated error covers them all; an area would rule most out."
        )
