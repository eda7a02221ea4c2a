"""The best path that a whole recording gives."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from tempfile import SpooledTemporaryFile

import numpy as np

from sensorsel_ros.analysis.dropped import MANY_GATED
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.model.events import Command
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.base import BaseTracker
from sensorsel_ros.tracking.estimate import Estimate
from sensorsel_ros.tracking.labelled import LabelledTracker
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.smoother import Smoother
from sensorsel_ros.tracking.trackers import tracker_for

_IN_MEMORY = 32 << 20  # bytes of filtered beliefs; more go to a temporary file
_MISFIT = 2.0  # NIS; the readings then lie 40% further off than the scenario says that they do


@dataclass(frozen=True, eq=False)
class SmoothedPath:
    """R rows in order of time: one for each target and step, from its first reading to its last."""

    stamps: Array  # (R,), nanoseconds on the recording's clock
    targets: tuple[str, ...]  # each row's; empty names without `targets`
    positions: Array  # (R, dims)
    covariances: Array  # (R, dims, dims)
    warnings: tuple[str, ...]  # reasons to trust it less than its covariances say


def smoothed_path(
    scenario: Scenario, excerpt: Excerpt, *, progress: bool = False
) -> tuple[SmoothedPath, Recorded]:
    """Filter with every sensor on, and go back. Returns the path, and the source, now closed.

    If a figure proves wrong, it starts again with what was learnt, for the first steps' sake.
    """
    knowledge = None
    while True:
        tracker = tracker_for(scenario, Drops())
        if not isinstance(tracker, (Tracker, LabelledTracker)):
            raise InputError(
                f"{scenario.source}: only one target, or labelled ones, can be smoothed"
            )
        if knowledge and tracker.learner:
            tracker.learner.resume(knowledge)
        with (
            closing(Recorded(scenario, excerpt, progress=progress)) as source,
            closing(Smoothers(scenario, tracker)) as smoothers,
        ):
            while (step := source.next_step()) is not None:
                frame, command = source.frame(source.heard), Command(step, (source.heard,))
                smoothers.add(tracker.run(command, frame.reports, frame.readings))
            if not knowledge and tracker.learner and tracker.learnt:
                knowledge = tracker.learner.knowledge
            elif path := smoothers.path(progress=progress):
                return path, source
            else:
                reason = tracker.drops.first or "they do not fit the scenario"
                raise InputError(f"{source.path}: no reading could be fused; {reason}")


class Smoothers:
    """One for each target of a tracker, whose steps they keep."""

    def __init__(self, scenario: Scenario, tracker: Tracker | LabelledTracker) -> None:
        self._scenario, self._tracker = scenario, tracker
        self._store = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._each = defaultdict[str, Smoother](lambda: Smoother(scenario, self._store))
        self._hidden: dict[str, float] = {}
        self._nis, self._degrees = 0.0, 0

    def close(self) -> None:
        self._store.close()

    def add(self, estimate: Estimate) -> None:
        """Keep the step that the tracker has just done."""
        self._nis, self._degrees = self._nis + estimate.nis, self._degrees + estimate.degrees
        self._hidden.update({name: one.track.hidden for name, one in estimate.targets.items()})
        for name, last in self._tracker.last_steps.items():
            self._each[name].add(last)

    def path(self, *, progress: bool = False) -> SmoothedPath | None:
        """Go back through the steps, unless nothing was fused."""
        if not self._degrees:
            return None
        with Progress(sum(map(len, self._each.values())), "step", shown=progress) as bar:
            tables = {
                name: _table(self._scenario, one, self._hidden.get(name, 0.0), bar.update)
                for name, one in self._each.items()
            }
        rows = np.concatenate(list(tables.values()))
        order = np.argsort(rows["stamp"], kind="stable")
        names = np.repeat(np.array(list(tables), dtype=object), list(map(len, tables.values())))
        ambiguous = float(rows["is_ambiguous"].mean())
        return SmoothedPath(
            stamps=rows["stamp"][order],
            targets=tuple(names[order]),
            positions=rows["position"][order],
            covariances=rows["covariance"][order],
            warnings=tuple(_warnings(self._tracker, self._nis / self._degrees, ambiguous)),
        )


def _table(
    scenario: Scenario, smoother: Smoother, hidden: float, advance: Callable[[], object]
) -> Array:
    """Return a target's smoothed steps as records, without a Python object for each."""
    places, dims = list(scenario.motion.position), scenario.motion.dims
    doubt = [("covariance", float, (dims, dims)), ("is_ambiguous", bool)]
    rows = np.empty(len(smoother), [("stamp", np.int64), ("position", float, (dims,)), *doubt])
    for row, track in enumerate(smoother.backwards()):
        whole = reported(scenario, replace(track, hidden=hidden)).covariance
        rows[row] = (
            track.stamp,
            track.mean[places],
            whole[np.ix_(places, places)],
            track.is_ambiguous,
        )
        advance()
    return rows


def _warnings(tracker: BaseTracker, nis: float, ambiguous: float) -> Iterator[str]:
    refused: Counter[int | None] = Counter()
    for (sensor, _), count in tracker.drops.by_sensor.items():
        refused[sensor] += count
    ids = tracker.network.catalogue.ids
    shares = {ids[s]: refused[s] / max(n, refused[s]) for s, n in tracker.tried.items()}
    if many := [f"{name} ({share:.0%})" for name, share in shares.items() if share > MANY_GATED]:
        yield f"Many readings were left out, of {listing(many)}; check those sensors' figures."
    if nis > _MISFIT:
        yield f"The readings fit the scenario badly (NIS {short(nis)}), so the doubt is too small."
    if ambiguous:
        yield (
            f"In {ambiguous:.1%} of the rows the readings fit several places, such as a mirror "
            "image. The doubt covers them all; an area would rule most out."
        )
