"""A first guess at a target's whole path, for the solver: the filter's track, mended by hindsight.

The solver only finds the nearest optimum. The filter may have been on a mirror image until a later
reading told the two apart, or until it started again. From each such point a second filter runs
backwards in time, until it meets the first or fits the readings worse than that.
"""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank, predicted
from sensorsel_ros.filtering.gaussian_update import USUAL, Gating, gate_limits
from sensorsel_ros.filtering.mixture import principal_roots
from sensorsel_ros.filtering.region import confined, drawn_to_paths
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.fitting.history import ReadingHistory
from sensorsel_ros.fitting.segment import Segment
from sensorsel_ros.model.corrections import Corrections, corrected, of_target
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.step import TargetStep

_START_LAG = 1.0  # seconds that a filter may take to notice that a resting target has set off


class FirstGuess:
    """Keeps one target's readings, and the filter's estimates in the steps that it has seen."""

    def __init__(self, scenario: Scenario, target: str, *, keeps_biased: bool = False) -> None:
        """`scenario` is that of this target alone. The readings of a sensor that the tracker calls
        biased are left out, unless it `keeps_biased`.
        """
        self._scenario = scenario
        self._keeps_biased = keeps_biased
        self._target = target
        self.history = ReadingHistory()
        self._records = array("b")  # of `_record_type`, end to end
        self._type = _record_type(scenario.motion.size)
        self._has_restarted = False

    def add(self, track: Track, step: TargetStep) -> None:
        """Keep the tracker's next step."""
        screened = step.faults.screened
        readings = [*screened.usable, *(screened.biased if self._keeps_biased else ())]
        has_learnt = step.update is not None and not self._scenario.motion.odometry
        self._has_restarted |= step.faults.has_restarted or has_learnt
        if readings:
            fused = len(step.gating.accepted)
            estimate = _estimate(self._scenario.motion, track)
            record = (len(self.history), *estimate, fused, self._has_restarted)
            self._records.frombytes(np.array(record, self._type).tobytes())
            self._has_restarted = False
        if readings or len(self.history):
            self.history.add(track.stamp, step.given, readings, step.odometer)

    def add_unfiltered(self, stamp: int, network: Network, readings: Sequence[Reading]) -> None:
        """Keep a step that the tracker skips."""
        if readings or len(self.history):
            self.history.add(stamp, network, readings)

    def path(self, corrections: Corrections) -> "GuessedPath | None":
        """Go back through the steps, with the corrections that had been learnt by the end."""
        if not self._records:
            return None
        records = np.frombuffer(self._records, self._type).copy()
        own = of_target(corrections, self._target)
        jumps = _BackwardFilter(self._scenario, self.history, own).mend(records)
        length = int(np.flatnonzero(self.history.counts)[-1]) + 1
        stamps = self.history.stamps[:length]
        return GuessedPath(self._scenario, self._target, self.history, stamps, records, jumps)


def _record_type(size: int) -> np.dtype:
    return np.dtype(
        [
            ("step", np.int64),  # its place in the history
            ("mean", float, (size,)),
            ("covariance", float, (size, size)),  # of the mode at the mean
            ("spread", float, (size, size)),  # which covers all modes
            ("is_ambiguous", bool),
            ("is_resting", bool),
            ("fused", np.int32),  # readings
            ("has_restarted", bool),  # or has learnt something, so earlier steps may be wrong
        ]
    )


def _estimate(motion: Motion, track: Track) -> tuple[Array, Array, Array, bool, bool]:
    """Return the fields of a record from `mean` to `is_resting`."""
    own = slice(motion.size)
    covariance = track.covariance
    if is_ambiguous := track.is_ambiguous:
        position = list(motion.position)
        apart = track.components.means[:, position] - track.mean[position]
        covariance = track.components.covariances[(apart**2).sum(axis=1).argmin()]
    is_resting = track.resting_share(motion) > 0.5
    spread = track.covariance[own, own]
    return track.mean[own], covariance[own, own], spread, is_ambiguous, is_resting


@dataclass(frozen=True, eq=False)
class GuessedPath:
    """A target's T steps, from its first reading to its last."""

    scenario: Scenario
    target: str
    history: ReadingHistory
    stamps: Array  # (T,)
    records: Array  # of the steps that were filtered
    jumps: list[int]  # steps that the motion does not lead to, as the target was carried off

    def spans(self) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each run of steps that the motion joins."""
        return pairwise([0, *self.jumps, len(self.stamps)])

    def guess(self, start: int, end: int) -> tuple[Array, Array]:
        """Return the states and covariances of some steps of one span, between the records."""
        motion = self.scenario.motion
        stamps = self.stamps[start:end]
        before, after = self._records_around(start, end)
        since = np.abs(stamps - self.stamps[before["step"]]) / NANOSECONDS
        until = np.abs(self.stamps[after["step"]] - stamps) / NANOSECONDS
        shares = (since / np.maximum(since + until, 1e-9))[:, None]
        states = before["mean"] + shares * (after["mean"] - before["mean"])
        covariances = before["covariance"].copy()
        if motion.intensity is not None:
            covariances += motion.noises(np.minimum(since, until))
        return states, covariances

    def segment(self, start: int, end: int) -> Segment | None:
        """Return some steps of one span for the solver, unless they have no readings."""
        if not (readings := self.history.between(start, end)):
            return None
        stamps = self.stamps[start:end]
        states, covariances = self.guess(start, end)
        before, after = self._records_around(start, end)
        later = np.searchsorted(stamps, stamps + round(_START_LAG * NANOSECONDS), side="right") - 1
        is_resting = before["is_resting"] & after["is_resting"] & after["is_resting"][later]
        prior = self._prior(states[0]) if start == 0 else None
        odometers = self.history.odometers[start:end]
        return Segment(
            self.target, stamps, readings, states, covariances, is_resting, prior, None, odometers
        )

    def ambiguities(self, start: int, end: int) -> tuple[Array, Array]:
        """Tell which of some steps have several modes, and the covariances that cover them all."""
        before, _ = self._records_around(start, end)
        return before["is_ambiguous"], before["spread"]

    def _records_around(self, start: int, end: int) -> tuple[Array, Array]:
        """Return the nearest record of the same span before each of some steps, and after it."""
        first, last = next(span for span in self.spans() if span[0] <= start < span[1])
        low, high = np.searchsorted(self.records["step"], [first, last])
        records = self.records[low:high]
        steps = np.arange(start, end)
        before = np.searchsorted(records["step"], steps, side="right") - 1
        after = np.searchsorted(records["step"], steps)
        return records[np.maximum(before, 0)], records[np.minimum(after, len(records) - 1)]

    def _prior(self, guess: Array) -> tuple[Array, Array] | None:
        """Return the scenario's prior at the first step, unless the readings have refuted it."""
        track = prior_track(self.scenario, self.stamps[0] - self.scenario.motion.period)
        track = predicted(self.history.network_at(0), track, self.stamps[0])
        spread = track.covariance + self.records["covariance"][0]
        return (track.mean, track.covariance) if _is_near(guess - track.mean, spread) else None


class _BackwardFilter:
    """Runs in negated time, where the velocity models and drift look the same."""

    def __init__(self, scenario: Scenario, history: ReadingHistory, learnt: Corrections) -> None:
        self._scenario = scenario
        self._history = history
        self._stamps = history.stamps
        self._learnt = learnt
        self._signs = np.ones(scenario.motion.size)
        self._signs[list(scenario.motion.velocity)] = -1

    def mend(self, records: Array) -> list[int]:
        """Replace the records that hindsight improves. Returns the steps of the path's jumps."""
        motion = self._scenario.motion
        # A `linear` model may not be reversible. A robot's odometry carries hindsight back itself.
        if motion.intensity is None or motion.odometry:
            return records["step"][1:][records["has_restarted"][1:]].tolist()
        is_ambiguous = records["is_ambiguous"]
        settles = ~is_ambiguous[1:] & (is_ambiguous[:-1] | records["has_restarted"][1:])
        jumps = []
        reached = len(records)
        for start in reversed((np.flatnonzero(settles) + 1).tolist()):
            if start < reached:
                reached, has_jumped = self._go_back(records, start)
                if has_jumped:
                    jumps.append(int(records["step"][reached]))
        return jumps[::-1]

    def _go_back(self, records: Array, start: int) -> tuple[int, bool]:
        """Mend the records before one. Returns the earliest that holds, and if a jump led to it."""
        outer = np.outer(self._signs, self._signs)
        record = records[start]
        stamp = -int(self._stamps[record["step"]])
        track = Track(stamp, self._signs * record["mean"], outer * record["spread"])
        bank = Bank.of(self._scenario.network, [track])
        earliest = start
        pending = []  # estimates that count only if an earlier step bears them out
        for place in reversed(range(start)):
            record = records[place]
            bank, gating = self._fused(bank, int(record["step"]))
            track = bank.track(0)
            mean, covariance, spread, is_ambiguous, _ = _estimate(self._scenario.motion, track)
            estimate = self._signs * mean, outer * covariance, outer * spread
            pending.append((place, *estimate, is_ambiguous))
            if len(gating.accepted) < record["fused"]:
                if len(pending) >= self._scenario.fusion.lost_after:
                    return earliest, True
                continue
            agrees = _is_near(estimate[0] - record["mean"], estimate[2] + record["spread"])
            has_met = not record["is_ambiguous"] and (agrees or is_ambiguous)
            for row, *fields in pending[: len(pending) - has_met]:
                for name, value in zip(_MENDED_FIELDS, fields, strict=True):
                    records[name][row] = value
            earliest, pending = place, []
            if has_met:
                return earliest + 1, False
        return earliest, False

    def _fused(self, bank: Bank, step: int) -> tuple[Bank, Gating]:
        scenario = self._scenario
        network = corrected(self._history.network_at(step), self._learnt)
        readings = [one._replace(stamp=-one.stamp) for one in self._history.readings_at(step)]
        bank = bank.predicted(-int(self._stamps[step]))
        bank, (gating,) = fuse(bank, [network], [readings], scenario.fusion.gate)
        return confined(scenario, drawn_to_paths(scenario, bank)), gating


_MENDED_FIELDS = ("mean", "covariance", "spread", "is_ambiguous")


def _is_near(apart: Array, covariance: Array) -> bool:
    """Tell whether a difference of states (n,) passes the usual gate."""
    whitened = principal_roots(covariance)[1] @ apart
    return bool(whitened @ whitened < gate_limits(USUAL)[len(apart)])
