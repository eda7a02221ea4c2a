"""A run's estimates, kept compactly, and the figures that sum them up."""

from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from sensorsel_ros.estimation.track import Estimate, reported
from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import listing
from sensorsel_ros.scenario.scenario import Scenario


@dataclass(frozen=True)
class Summary:
    """What a run achieved. The errors are None where there is no truth to compare with."""

    steps: int
    rmse: float | None  # of the position, in metres
    nees: float | None  # mean normalised position error squared; honest at the number of dims
    nis: float | None  # normalised innovation squared per measured value; honest at 1
    activations: dict[str, int]
    drops: dict[str, int] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)  # id to stuck, zero or biased, if ever


def named_faults(faults: Mapping[str, str]) -> str:
    """Put a summary's faults in words, as in `a (stuck), b (zero)`."""
    return listing(f"{name} ({fault})" for name, fault in faults.items())


class Tally:
    """Running sums over a run of any length, for a line of status."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.steps = self._activations = self._judged = 0
        self._squares = self._nees = 0.0

    def add(self, estimate: Estimate, active: tuple[int, ...], truth: Array | None = None) -> None:
        self.steps += 1
        self._activations += len(active)
        if truth is not None:
            track, places = reported(self._scenario, estimate.track), self._scenario.motion.position
            error = track.mean[list(places)] - truth[: len(places)]
            self._judged += 1
            self._squares += error @ error
            self._nees += error @ np.linalg.pinv(track.covariance[np.ix_(places, places)]) @ error

    @property
    def has_truth(self) -> bool:
        return bool(self._judged)

    def __str__(self) -> str:
        total, dims = len(self._scenario.sensor_ids), self._scenario.motion.dims
        awake = self._activations / max(self.steps, 1)
        text = f"{self.steps} steps, {awake:.3g} of {total} sensors awake"
        if not self._judged:
            return text
        rmse, nees = (self._squares / self._judged) ** 0.5, self._nees / self._judged
        return f"{text}, RMSE {rmse:.3g} m, NEES {nees:.3g} (honest at {dims})"


class History:
    """Position, covariance and active sensors per step, in about a hundred bytes a step."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._place = list(scenario.motion.position)
        self._block = np.ix_(self._place, self._place)
        self._steps, self._numbers = array("q"), array("d")
        self._active, self._ends = array("i"), array("q")
        self._nis, self._degrees = 0.0, 0
        self._faults: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, estimate: Estimate, active: tuple[int, ...], truth: Array | None = None) -> None:
        track, dims = reported(self.scenario, estimate.track), len(self._place)
        self._steps.append(track.stamp // self.scenario.motion.period)
        self._numbers.extend(track.mean[self._place])
        self._numbers.extend([np.nan] * dims if truth is None else truth[:dims])
        self._numbers.extend(track.covariance[self._block].ravel())
        self._active.extend(active)
        self._ends.append(len(self._active))
        self._nis += estimate.nis
        self._degrees += estimate.degrees
        self._faults.update(estimate.faults)

    @property
    def _table(self) -> Array:
        dims = len(self._place)
        return np.array(self._numbers).reshape(len(self), 2 + dims, dims)

    @property
    def stamps(self) -> Array:
        """Nanoseconds, (T,)."""
        return np.array(self._steps, dtype=np.int64) * self.scenario.motion.period

    @property
    def positions(self) -> Array:
        """(T, dims)."""
        return self._table[:, 0]

    @property
    def truth(self) -> Array:
        """(T, dims), NaN where it was not known as the step ran."""
        return self._table[:, 1]

    @property
    def covariances(self) -> Array:
        """(T, dims, dims)."""
        return self._table[:, 2:]

    def active(self) -> Iterator[list[int]]:
        """Yield the sensors commanded in each step."""
        for start, end in zip([0, *self._ends], self._ends, strict=False):
            yield self._active[start:end].tolist()

    def errors(self, truth: Array | None = None) -> tuple[Array, Array]:
        """Return each step's position error in metres and its NEES, NaN without truth."""
        errors = self.positions - (self.truth if truth is None else truth)
        scaled = (np.linalg.pinv(self.covariances) @ errors[..., None])[..., 0]
        return np.linalg.norm(errors, axis=1), (errors * scaled).sum(axis=1)

    def summary(self, drops: Mapping[str, int], truth: Array | None = None) -> Summary:
        errors, nees = self.errors(truth)
        known, ids = np.isfinite(errors), self.scenario.sensor_ids
        counts = np.bincount(np.array(self._active, dtype=int), minlength=len(ids))
        return Summary(
            steps=len(self),
            rmse=float(np.sqrt(np.mean(errors[known] ** 2))) if known.any() else None,
            nees=float(np.mean(nees[known])) if known.any() else None,
            nis=float(self._nis / self._degrees) if self._degrees else None,
            activations=dict(zip(ids, counts.tolist(), strict=True)),
            drops=dict(sorted(drops.items())),
            faults={ids[sensor]: fault for sensor, fault in sorted(self._faults.items())},
        )
