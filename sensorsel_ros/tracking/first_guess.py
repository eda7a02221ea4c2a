"""A first guess at a target's whole path for the solver, from a forward and a backward filter.

The solver only finds the nearest optimum. The forward filter may have been on a mirror image until
a later reading told the two apart, or until it restarted. From each such point a second filter runs
backwards in time, and replaces the first one's estimates. It stops when the two meet, or when it
fits the readings worse than the first did.
"""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank, predicted
from sensorsel_ros.filtering.gaussian_update import INNER_GATE, Gating, gate_limits
from sensorsel_ros.filtering.mixture import principal_roots
from sensorsel_ros.filtering.region import confined, weighted_by_visits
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


class _StateEstimate(NamedTuple):
    """A filter's estimate of the target's n states in one step. These are fields of a record."""

    mean: Array  # (n,)
    covariance: Array  # (n, n), of the mode that is nearest to the mean
    total_covariance: Array  # (n, n), which covers all modes
    is_ambiguous: bool  # It has several modes.


def _record_type(size: int) -> np.dtype:
    """Return the layout of what is kept of each step in which the filter had readings."""
    return np.dtype(
        [
            ("step", np.int64),  # its index in the history
            ("mean", float, (size,)),
            ("covariance", float, (size, size)),
            ("total_covariance", float, (size, size)),
            ("is_ambiguous", bool),
            ("is_resting", bool),
            ("accepted", np.int32),  # readings that passed the gate
            ("has_restarted", bool),  # or has learnt a parameter, so earlier steps may be wrong
        ]
    )


def _state_estimate(motion: Motion, track: Track) -> _StateEstimate:
    covariance = track.covariance
    is_ambiguous = track.is_ambiguous
    if is_ambiguous:
        position = list(motion.position)
        offsets = track.components.means[:, position] - track.mean[position]
        covariance = track.components.covariances[(offsets**2).sum(axis=1).argmin()]
    size = motion.size  # The sensors' drift follows, and is left out.
    return _StateEstimate(
        track.mean[:size], covariance[:size, :size], track.covariance[:size, :size], is_ambiguous
    )


class FirstGuess:
    """Keeps one target's readings, and the filter's estimates in the steps that it has seen."""

    def __init__(self, scenario: Scenario, target: str, *, keeps_biased: bool = False) -> None:
        """`scenario` is that of this target alone.

        The readings of a sensor that the tracker calls biased are left out, unless `keeps_biased`.
        """
        self._scenario = scenario
        self._keeps_biased = keeps_biased
        self._target = target
        self.history = ReadingHistory()
        self._record_type = _record_type(scenario.motion.size)
        self._records = array("b")  # their bytes end to end, which keeps long recordings small
        self._has_restarted = False  # since the last record

    def add(self, track: Track, step: TargetStep) -> None:
        """Keep the tracker's next step. The history begins at the first one with readings."""
        motion = self._scenario.motion
        screened = step.faults.screened
        readings = list(screened.usable)
        if self._keeps_biased:
            readings += screened.biased
        has_learnt = step.feedback is not None and not motion.odometry
        self._has_restarted |= step.faults.has_restarted or has_learnt
        if readings:
            is_resting = track.resting_share(motion) > 0.5
            record = (
                len(self.history),
                *_state_estimate(motion, track),
                is_resting,
                len(step.gating.accepted),
                self._has_restarted,
            )
            self._records.frombytes(np.array(record, self._record_type).tobytes())
            self._has_restarted = False
        if readings or len(self.history):
            self.history.add(track.stamp, step.given, readings, step.odometer)

    def add_unfiltered(self, stamp: int, network: Network, readings: Sequence[Reading]) -> None:
        """Keep a step that the tracker skips."""
        if readings or len(self.history):
            self.history.add(stamp, network, readings)

    def path(self, corrections: Corrections) -> "GuessedPath | None":
        """Run the backward filter, with the corrections that had been learnt by the end.

        Returns None if the target had no readings.
        """
        if not self._records:
            return None
        records = np.frombuffer(self._records, self._record_type).copy()
        target_corrections = of_target(corrections, self._target)
        jumps = _BackwardFilter(self._scenario, self.history, target_corrections).revise(records)
        length = int(np.flatnonzero(self.history.counts)[-1]) + 1
        stamps = self.history.stamps[:length]
        return GuessedPath(self._scenario, self._target, self.history, stamps, records, jumps)


@dataclass(frozen=True, eq=False)
class GuessedPath:
    """A target's T steps, from its first reading to its last."""

    scenario: Scenario
    target: str
    history: ReadingHistory
    stamps: Array  # (T,)
    records: Array  # of `_record_type`, for the steps that were filtered
    jumps: list[int]  # steps that the motion model does not lead to, as the target was carried off

    def spans(self) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each span, which is a run of steps without a jump."""
        return pairwise([0, *self.jumps, len(self.stamps)])

    def guess(self, start: int, end: int) -> tuple[Array, Array]:
        """Return the states (S, n) and covariances (S, n, n) of S steps of one span.

        Between records, the state is interpolated linearly. The covariance is the earlier record's,
        plus the process noise over the time to the nearer one.
        """
        motion = self.scenario.motion
        stamps = self.stamps[start:end]
        before, after = self._records_around(start, end)
        since = np.abs(stamps - self.stamps[before["step"]]) / NANOSECONDS
        until = np.abs(self.stamps[after["step"]] - stamps) / NANOSECONDS
        fractions = (since / np.maximum(since + until, 1e-9))[:, None]
        states = before["mean"] + fractions * (after["mean"] - before["mean"])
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
        # A step counts as resting only if the filter still thought so `_START_LAG` later.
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
        return before["is_ambiguous"], before["total_covariance"]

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
        if not _is_in_gate(guess - track.mean, track.covariance + self.records["covariance"][0]):
            return None
        return track.mean, track.covariance


class _BackwardFilter:
    """The usual filter in negated time, where the same models hold with velocities negated."""

    def __init__(
        self, scenario: Scenario, history: ReadingHistory, corrections: Corrections
    ) -> None:
        self._scenario = scenario
        self._history = history
        self._stamps = history.stamps
        self._corrections = corrections
        # Factors that reverse time in a mean and in a covariance
        self._signs = np.ones(scenario.motion.size)
        self._signs[list(scenario.motion.velocity)] = -1
        self._covariance_signs = np.outer(self._signs, self._signs)

    def revise(self, records: Array) -> list[int]:
        """Overwrite the records that later readings improve. Returns the steps of the jumps."""
        motion = self._scenario.motion
        # A `linear` model may not be reversible, and a robot's odometry already ties its early
        # steps to the later ones. There, each restart counts as a jump.
        if motion.intensity is None or motion.odometry:
            return records["step"][1:][records["has_restarted"][1:]].tolist()

        # Go back from each unambiguous record that follows an ambiguous one, or a restart.
        is_ambiguous = records["is_ambiguous"]
        is_start = ~is_ambiguous[1:] & (is_ambiguous[:-1] | records["has_restarted"][1:])
        jumps = []
        reached = len(records)
        for start in reversed((np.flatnonzero(is_start) + 1).tolist()):
            if start < reached:
                reached, has_jumped = self._revise_before(records, start)
                if has_jumped:
                    jumps.append(int(records["step"][reached]))
        return jumps[::-1]

    def _revise_before(self, records: Array, start: int) -> tuple[int, bool]:
        """Filter backwards from a record, and overwrite the earlier ones until the filters meet.

        Returns the index of the earliest record that agrees with the start, and whether the target
        jumped to it. It did if this filter then fits `fusion.lost_after` records in a row worse.
        """
        record = records[start]
        track = Track(
            -int(self._stamps[record["step"]]),
            self._signs * record["mean"],
            self._covariance_signs * record["total_covariance"],
        )
        bank = Bank.of(self._scenario.network, [track])
        earliest = start
        pending = []  # indices with estimates, which count only if an earlier step confirms them
        for index in reversed(range(start)):
            forward = records[index]
            bank, gating = self._fused(bank, int(forward["step"]))
            backward = self._in_forward_time(bank.track(0))
            pending.append((index, backward))
            if len(gating.accepted) < forward["accepted"]:
                if len(pending) >= self._scenario.fusion.lost_after:
                    return earliest, True
                continue

            agrees = _is_in_gate(
                backward.mean - forward["mean"],
                backward.total_covariance + forward["total_covariance"],
            )
            if not forward["is_ambiguous"] and (agrees or backward.is_ambiguous):
                _overwrite(records, pending[:-1])  # They have met, and the forward estimate stays.
                return index + 1, False
            _overwrite(records, pending)
            pending = []
            earliest = index
        return earliest, False

    def _fused(self, bank: Bank, step: int) -> tuple[Bank, Gating]:
        """Predict back to a step, and fuse its readings."""
        scenario = self._scenario
        network = corrected(self._history.network_at(step), self._corrections)
        readings = [
            reading._replace(stamp=-reading.stamp) for reading in self._history.readings_at(step)
        ]
        bank = bank.predicted(-int(self._stamps[step]))
        bank, (gating,) = fuse(bank, [network], [readings], scenario.fusion.gate)
        return confined(scenario, weighted_by_visits(scenario, bank)), gating

    def _in_forward_time(self, track: Track) -> _StateEstimate:
        estimate = _state_estimate(self._scenario.motion, track)
        return _StateEstimate(
            self._signs * estimate.mean,
            self._covariance_signs * estimate.covariance,
            self._covariance_signs * estimate.total_covariance,
            estimate.is_ambiguous,
        )


def _overwrite(records: Array, estimates: list[tuple[int, _StateEstimate]]) -> None:
    for index, estimate in estimates:
        for field, value in zip(_StateEstimate._fields, estimate, strict=True):
            records[field][index] = value


def _is_in_gate(difference: Array, covariance: Array) -> bool:
    """Tell whether a difference of states (n,) passes the usual chi-squared gate."""
    whitened = principal_roots(covariance)[1] @ difference
    return bool(whitened @ whitened < gate_limits(INNER_GATE)[len(difference)])
