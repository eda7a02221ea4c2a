"""A stretch of one target's readings, and the linear model of all its values about a path."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, psd_root
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.linearisation import unit_points
from sensorsel_ros.filtering.mixture import principal_roots
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected, of_target, pivots
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network

_NUDGE = 0.01  # metres of height, or dB, for a numerical slope


class Heard(NamedTuple):
    """One step that had readings."""

    stamp: int
    network: Network  # as the scenario and the reports have it, without corrections
    readings: Sequence[Reading]
    mean: Array  # (n,), a first guess at the target's state
    covariance: Array  # (n, n), of that guess
    truth: Array | None = None  # (dims,), where the target is known to have been

    @classmethod
    def of(cls, track: Track, network: Network, readings: Sequence[Reading]) -> Heard:
        """Take a track as the guess, without its sensors' drift."""
        size = network.motion.size
        belief = track.mean[:size], track.covariance[:size, :size]
        return cls(track.stamp, network, readings, *belief)


@dataclass(frozen=True, eq=False)
class Values:
    """v measured values, each z = expected + H (x - path) + J (change in the figures) + error."""

    rows: Array  # (v,), each one's step in the stretch
    sensors: Array  # (v,)
    columns: Array  # (v,), its place in its reading
    residuals: Array  # (v,), z - expected
    jacobians: Array  # H, (v, n)
    slopes: Array  # J, (v, p)
    noise: Array  # (v,), the variance of the sensor's own
    misfits: Array  # (v,), the variance of what the line misses
    drifts: Array  # (v,), the deviation of the drift that shows in it
    detours: Array  # (v,)


class Stretch:
    """T steps of one target, with a prior on its path that says little of where it starts."""

    def __init__(self, steps: Sequence[Heard], target: str = "") -> None:
        self.steps, self.target, self.network = steps, target, steps[-1].network
        self.stamps = np.array([step.stamp for step in steps])
        self.sensors = {reading.sensor for step in steps for reading in step.readings}
        self._batches = []  # one for each run of steps in which no sensor moved
        for network, run in groupby(range(len(steps)), lambda row: steps[row].network):
            pairs = [(row, reading) for row in run for reading in steps[row].readings]
            if pairs:
                rows, readings = zip(*pairs, strict=True)
                batch = Batch.of(network, self.stamps[list(rows)], readings)
                self._batches.append((network, np.array(rows), batch))

    def among_sensors(self) -> Stretch:
        """Return it with another first guess, at rest amid its sensors, in case of a ghost."""
        motion, other = self.network.motion, copy(self)
        points = self.network.positions[list(self.sensors), : motion.dims]
        if len(points := points[np.isfinite(points).all(axis=1)]):
            mean, covariance = motion.at_rest(points.mean(axis=0)), self.steps[0].covariance.copy()
            covariance[motion.position, motion.position] += points.var(axis=0).mean() / 4
            other.steps = [step._replace(mean=mean, covariance=covariance) for step in self.steps]
        return other

    def prior(self, mean: Array, variances: Array) -> tuple[Array, Array]:
        """Return the path's mean (T, n) and a root (T, n, T n), from its first state's."""
        motion, size = self.network.motion, len(mean)
        means = np.tile(mean, (len(self.steps), 1))
        root = np.zeros((*means.shape, means.size))
        root[0, :, :size] = np.diag(np.sqrt(variances))
        for row, gap in enumerate(np.diff(self.stamps).tolist(), 1):
            transition, fresh = _over(motion, gap)
            means[row], root[row] = transition @ means[row - 1], transition @ root[row - 1]
            root[row, :, row * size : row * size + fresh.shape[1]] = fresh
        return means, root

    def linearised(
        self, path: Array, doubts: Array, corrections: Corrections, figures: Sequence[Parameter]
    ) -> Values:
        """Fit each value with a line over its step's Gaussian, (T, n) and (T, dims, dims)."""
        own, roots = of_target(corrections, self.target), principal_roots(doubts)
        parts = [
            _linearised(network, own, rows, batch, path, roots, figures)
            for network, rows, batch in self._batches
        ]
        names = [field.name for field in fields(Values)]
        return Values(*(np.concatenate([getattr(part, n) for part in parts]) for n in names))


@lru_cache(maxsize=256)
def _over(motion: Motion, nanoseconds: int) -> tuple[Array, Array]:
    transition, noise = motion.over(nanoseconds)
    return transition, psd_root(noise)


def _linearised(
    given: Network,
    corrections: Corrections,
    rows: Array,
    batch: Batch,
    path: Array,
    roots: tuple[Array, Array],
    figures: Sequence[Parameter],
) -> Values:
    """Regress k readings on the position at P points, as in `filtering.linearisation`."""
    network, sensors, catalogue = corrected(given, corrections), batch.sensors, given.catalogue
    motion, states = network.motion, path[rows]
    if batch.back is not None:
        states = (batch.back @ states[..., None])[..., 0]
    (weights, points), places = unit_points(motion.dims), motion.position_matrix[: motion.dims]
    around = states + np.einsum("kij,pj->pki", roots[0][rows], points) @ places
    values, distances = network.expect(around, sensors)  # (P, k, m) and (P, k)
    apart = catalogue.wrap(values - values[0], sensors)
    shift = np.tensordot(weights, apart, 1)
    lines = np.einsum("p,pkm,pj->kmj", weights, apart, points)
    misfits = np.tensordot(weights, (apart - shift) ** 2, 1) - (lines**2).sum(axis=2)
    jacobians = lines @ roots[1][rows] @ places
    if (linear := catalogue.linear[sensors]).any():  # These may see more than the position.
        jacobians[linear] = network.observe(np.zeros(motion.size), sensors[linear]).jacobians
    if batch.back is not None:
        jacobians = jacobians @ batch.back
    slopes = np.zeros((*shift.shape, len(figures)))
    signals, shown = values[0] + shift, np.ones(shift.shape)  # and how much of their change shows
    if catalogue.has_floors and figures:
        louder = corrected(network, {Parameter("offset", "rssi"): _NUDGE}).expect(states, sensors)[
            0
        ]
        shown = np.where(catalogue.quantities[sensors] == "rssi", (louder - values[0]) / _NUDGE, 1)
        signals = network.without(NoiseFloor).expect(states, sensors)[0]
    for column, key in enumerate(figures):
        if key.kind == "height":
            raised = corrected(network, {key: _NUDGE}).expect(states, sensors)[0]
            slopes[..., column] = catalogue.wrap(raised - values[0], sensors) / _NUDGE
        elif key.kind == "scale":
            levers = (signals - pivots(catalogue, sensors)) / (1 + corrections.get(key, 0))
            slopes[..., column] = key.covers(catalogue, sensors) * levers * shown
        else:
            slopes[..., column] = key.covers(catalogue, sensors) * (
                1 if key.kind == "bias" else shown
            )
    distances, where = weights @ distances, motion.point(states)
    noise = batch.own_noise(network, distances, where)
    reading, place = used = np.nonzero(catalogue.used[sensors])
    return Values(
        rows=rows[reading],
        sensors=sensors[reading],
        columns=place,
        residuals=catalogue.wrap(batch.measured - values[0] - shift, sensors)[used],
        jacobians=jacobians[used],
        slopes=slopes[used],
        noise=np.einsum("kii->ki", noise)[used],
        misfits=np.maximum(misfits[used], 0.0),
        drifts=np.sqrt(network.drift_variances(sensors, where))[used],
        detours=network.detours(sensors, distances, where)[reading],
    )
