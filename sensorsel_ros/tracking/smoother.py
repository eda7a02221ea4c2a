"""Fixed-interval smoothing: keep a target's filtered steps, and go back through them.

Where the tracker started again, the steps before may be on a mirror image that was sure of itself.
Those are tracked anew, backwards from the new track, for as long as that fits their readings.
"""

import pickle
from array import array
from collections.abc import Iterator
from os import SEEK_END
from typing import IO, NamedTuple

from sensorsel_ros.filtering.gaussian_update import USUAL, Fused, gate_limits
from sensorsel_ros.filtering.mixture import principal_roots
from sensorsel_ros.filtering.mixture_update import fuse_belief
from sensorsel_ros.filtering.region import confined, drawn_to_paths
from sensorsel_ros.filtering.smoothing import in_reverse, smoothed
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.step import Step

_WIDENING = 100.0  # on the covariance that a stretch starts from, as its readings went into that


class _Filtered(NamedTuple):
    track: Track
    readings: list[Reading]  # all that could be right
    accepted: int  # how many of them were fused
    is_first: bool  # the steps before it do not lead to it


class Smoother:
    """One target's. Its beliefs wait in a `store` that others may share, and not in memory."""

    def __init__(self, scenario: Scenario, store: IO[bytes]) -> None:
        self._scenario, self._store = scenario, store
        self._places = array("q")  # in the store, of each step that had readings
        self._networks: list[Network] = []  # of those steps; they are mostly one object
        self._restarts: list[int] = []  # those of them at which the tracker started again
        self._stamps = array("q")  # of every step since the first of them
        self._length = 0

    def __len__(self) -> int:
        """The number of steps from the first reading's to the last's."""
        return self._length

    def add(self, step: Step) -> None:
        """Keep the tracker's next step."""
        track, readings = step.fused.track, step.screened.usable + step.screened.biased
        if readings:
            self._restarts += [len(self._places)] * step.restarted
            accepted = len(step.fused.accepted)
            self._places.append(self._save(_Filtered(track, readings, accepted, step.restarted)))
            self._networks.append(step.network)
        if self._places:
            self._stamps.append(track.stamp)
        if readings:
            self._length = len(self._stamps)

    def backwards(self) -> Iterator[Track]:
        """Yield the smoothed track of every step, from the last reading's back to the first's."""
        if self._scenario.motion.intensity is not None:  # A `linear` model may not be reversible.
            for number in reversed(self._restarts):
                self._retrack(number)
        stamps, later = self._stamps[: self._length], None
        for number in reversed(range(len(self._places))):
            step, network = self._load(number), self._networks[number]
            while (stamp := stamps.pop()) > step.track.stamp:  # Nothing was heard in these.
                track = step.track.predicted(network, stamp)
                yield smoothed(network, track, later) if later else track
            yield (track := smoothed(network, step.track, later) if later else step.track)
            later = None if step.is_first else track

    def _retrack(self, restart: int) -> None:
        """Filter the steps before a restart again, from where the new track leads back to."""
        if not self._load(restart).is_first:  # The stretch before a later restart covered it.
            return
        size = self._scenario.motion.size
        first, track, is_joined = self._origin(restart)
        track = Track(track.stamp, track.mean[:size], _WIDENING * track.covariance[:size, :size])
        for number in range(first, restart + 1):
            old = self._load(number)
            fused = self._fused(number, track, old.track.stamp, old.readings)
            track, is_first = fused.track, number == first and not is_joined
            self._places[number] = self._save(
                _Filtered(track, old.readings, len(fused.accepted), is_first)
            )

    def _origin(self, restart: int) -> tuple[int, Track, bool]:
        """Follow a new track into the past, until it meets the old one or fits worse than that.

        Returns the earliest step that it holds for, its track there, and whether they met.
        """
        network, first, found = self._scenario.network, restart, self._load(restart).track
        track, size = in_reverse(network, found), self._scenario.motion.size
        for number in reversed(range(restart)):
            old = self._load(number)
            readings = [reading._replace(stamp=-reading.stamp) for reading in old.readings]
            fused = self._fused(number, track, -old.track.stamp, readings)
            track = fused.track
            if len(fused.accepted) >= old.accepted:
                first, found = number, in_reverse(network, track)
                if _agree(found, old.track, size):
                    return first, found, True
            elif first - number >= self._scenario.fusion.lost_after:  # The target itself jumped.
                break
        return first, found, False

    def _fused(self, number: int, track: Track, stamp: int, readings: list[Reading]) -> Fused:
        network, scenario = self._networks[number], self._scenario
        fused = fuse_belief(
            network, track.predicted(network, stamp), readings, scenario.fusion.gate
        )
        return fused._replace(track=confined(scenario, drawn_to_paths(scenario, fused.track)))

    def _save(self, step: _Filtered) -> int:
        place = self._store.seek(0, SEEK_END)
        pickle.dump(step, self._store)
        return place

    def _load(self, number: int) -> _Filtered:
        self._store.seek(self._places[number])
        return pickle.load(self._store)


def _agree(one: Track, other: Track, size: int) -> bool:
    """Tell whether two tracks are sure of about the same position and velocity."""
    if one.is_ambiguous or other.is_ambiguous:
        return False
    apart = (one.mean[:size] - other.mean[:size])[:, None]
    spread = one.covariance[:size, :size] + other.covariance[:size, :size]
    return bool(((principal_roots(spread)[1] @ apart) ** 2).sum() < gate_limits(USUAL)[size])
