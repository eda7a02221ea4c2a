"""Fuse the readings of one step together, under their joint noise, behind a gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import chdtri

from sensorsel_ros.estimation.filter import absorb, covariance_root
from sensorsel_ros.estimation.track import Track
from sensorsel_ros.model.arrays import Array, psd_root, symmetric, transpose, whitener
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network, Observation

MAX_COUPLED_ROWS = 64
"""Up to this many values, the motion between unsynchronised readings is treated jointly."""

_ITERATIONS = 15  # of Gauss-Newton, which converges in a few if it converges at all


@dataclass(frozen=True, eq=False)
class Fused:
    """The outcome of one step."""

    track: Track
    accepted: tuple[int, ...] = ()
    gated: tuple[int, ...] = ()
    nis: float = 0.0
    degrees: int = 0


def fuse(network: Network, track: Track, readings: Sequence[Reading], gate: float | None) -> Fused:
    """Update a predicted track with at most one reading per sensor.

    A reading is gated when it disagrees with the prediction *and the other readings*. Testing it
    against the prediction alone would let gross errors hide in a jammer's variance, which the
    update then cancels. The worst go first, and the rest are tested again.
    """
    track = track.using(network, [reading.sensor for reading in readings])
    if not readings:
        return Fused(track)
    step = _Step(network, track, readings)
    sizes = network.catalogue.sizes[step.sensors]
    limits = _gate_limits(gate)[sizes]
    keep = np.ones(len(readings), dtype=bool)
    while keep.any():
        rows, shift, spread, nis = step.solve(keep)
        excess = _surprise(rows, shift, spread) / limits[keep]
        if excess.max() <= 1:
            spread = step.root @ spread[: step.rank]
            mean = track.mean + step.root @ shift[: step.rank]
            return Fused(
                replace(track, mean=mean, covariance=spread @ spread.T),
                tuple(step.sensors[keep].tolist()),
                tuple(step.sensors[~keep].tolist()),
                nis,
                int(sizes[keep].sum()),
            )
        worst = np.argsort(-excess)[: 1 + int((excess > 1).sum()) // 8]
        keep[np.flatnonzero(keep)[worst]] = False
    return Fused(track, gated=tuple(step.sensors.tolist()))


@cache
def _gate_limits(gate: float | None) -> Array:
    return np.full(64, np.inf) if gate is None else chdtri(np.arange(64), 1 - gate)


def _surprise(rows: Array, shift: Array, spread: Array) -> Array:
    """Return each sensor's squared Mahalanobis distance from what all else predicts for it, (k,).

    With the posterior N(shift, spread spread') of all rows, a sensor's residual e = b - A shift has
    covariance I - A spread spread' A'. Weighing e by that equals leaving the sensor out.
    """
    residuals = rows[..., -1] - rows[..., :-1] @ shift
    explained = rows[..., :-1] @ spread
    variances = (1 + 1e-9) * np.eye(rows.shape[1]) - explained @ transpose(explained)
    return (residuals * np.linalg.solve(variances, residuals[..., None])[..., 0]).sum(axis=1)


class _Step:
    """A step's k readings, as a least-squares problem over unit normals.

    Write the track's state (target and drift) as x = mean + S u, with S = `root`, (d, rank), and
    the shared signals as w, (r,). Both u and w are N(0, I). Reading i, with own noise R, is

        z = h(x) + drift + G w + v.

    Linearise at a point u0, with H the slope in x, and multiply by W, (m, m), where W R W' = I:

        b = A [u; w] + unit noise,    A = W [H S, G],    b = W (z - h(x0) - drift0 + H S u0).

    `rows` is [A, b], (k, m, rank + r + 1), which is what `absorb` takes. A reading from before
    the step sees the state moved back by `_back`, (k, n, n).
    """

    def __init__(self, network: Network, track: Track, readings: Sequence[Reading]) -> None:
        self._network, self._track, self._readings = network, track, readings
        self.sensors = np.array([reading.sensor for reading in readings])
        self.root = covariance_root(track.covariance)
        self.rank = self.root.shape[1]
        motion, width = network.motion, network.catalogue.width
        self._measured = np.array([r.values + (0.0,) * (width - len(r.values)) for r in readings])
        self._drift = np.zeros((len(readings), width, len(track.mean)))
        for row, sensor in enumerate(self.sensors):
            if network.catalogue.drifts[sensor]:
                column = motion.size + width * track.drifting.index(sensor)
                self._drift[row, range(width), range(column, column + width)] = 1.0
        self._ages = np.array([track.stamp - r.stamp for r in readings]) / NANOSECONDS
        self._back: Array | None = None
        if motion.intensity is not None and self._ages.any():
            self._back = motion.through(-self._ages)[0]
        self._start = self._linearise(np.zeros(self.rank))

    def solve(self, keep: Array) -> tuple[Array, Array, Array, float]:
        """Return the kept rows and what `absorb` makes of them.

        The rows are linearised at the prediction. Only where that errs by more than the noise,
        as after a loss of track, do damped Gauss-Newton steps move the point.
        """
        rows, whiten = self._start
        point = np.zeros(rows.shape[2] - 1)
        for _ in range(_ITERATIONS):
            used = rows[keep]
            shift, spread, nis = absorb(used.reshape(-1, used.shape[2]))
            if self._network.catalogue.is_linear:
                break
            linear = rows[..., -1] - rows[..., :-1] @ shift
            if np.abs(self._residuals(rows, whiten, shift) - linear)[keep].max() <= 1:
                break
            trials = [point + (shift - point) / 3**halving for halving in range(5)]
            costs = [(self._residuals(rows, whiten, u)[keep] ** 2).sum() + u @ u for u in trials]
            point = trials[int(np.argmin(costs))]
            rows, whiten = self._linearise(point[: self.rank])
            point = np.concatenate([point[: self.rank], np.zeros(rows.shape[2] - 1 - self.rank)])
        return used, shift, spread, nis

    def _observe(self, point: Array) -> tuple[Observation, Array]:
        state = self._track.mean + self.root @ point
        target = state[: self._network.motion.size]
        seen = self._network.observe(
            target if self._back is None else self._back @ target, self.sensors
        )
        errors = self._measured - seen.values - self._drift @ state
        return seen, self._network.catalogue.wrap(errors, self.sensors)

    def _residuals(self, rows: Array, whiten: Array, point: Array) -> Array:
        errors = self._observe(point[: self.rank])[1]
        shared = rows[..., self.rank : -1] @ point[self.rank :]
        return (whiten @ errors[..., None])[..., 0] - shared

    def _linearise(self, point: Array) -> tuple[Array, Array]:
        seen, errors = self._observe(point)
        size = self._network.motion.size
        jacobians = seen.jacobians if self._back is None else seen.jacobians @ self._back
        slopes = jacobians @ self.root[:size] + self._drift @ self.root
        errors = errors + slopes @ point
        noise, shared = self._own_noise(seen.noise), seen.shared
        if self._back is not None:
            slopes, noise, shared = self._retrodict(jacobians, slopes, noise, shared)
        if shared.shape[2] > errors.size:
            shared = np.transpose(np.linalg.qr(shared.reshape(errors.size, -1).T, mode="r"))
            shared = shared.reshape(*errors.shape, -1)
        whiten = whitener(noise)
        return whiten @ np.concatenate([slopes, shared, errors[..., None]], axis=2), whiten

    def _own_noise(self, noise: Array) -> Array:
        """Put in the covariances that came with the readings."""
        network = self._network
        for block, reading in zip(noise, self._readings, strict=True):
            if reading.covariance is not None:
                size = len(reading.values)
                moved = network.split[0][reading.sensor] - network.noise[reading.sensor]
                own = symmetric(reading.covariance) + moved[:size, :size]
                if not moved.any() or np.linalg.eigvalsh(own)[0] > 0:
                    block[:size, :size] = own
        return noise

    def _retrodict(
        self, jacobians: Array, slopes: Array, noise: Array, shared: Array
    ) -> tuple[Array, Array, Array]:
        """Account for the process noise w between each reading and the step.

        A reading of age t sees J (x - w), with J = H F(t)^-1, (k, m, n), and Cov(w) = Q(t). As
        Cov(J w, u) = J Q(t) S^+' is `explained`, that part moves into the slopes. The rest is
        noise that readings share: Cov(J_a w_a, J_b w_b) = J_a Q(min(t_a, t_b)) J_b'.
        """
        motion = self._network.motion
        ages = np.maximum(self._ages, 0.0)
        weighted = jacobians @ motion.through(ages)[1]
        explained = weighted @ np.linalg.pinv(self.root).T[: motion.size]
        count, width = jacobians.shape[:2]
        if count * width > MAX_COUPLED_ROWS:
            return slopes, noise + symmetric(weighted @ transpose(jacobians)), shared
        overlap = weighted.reshape(count * width, -1) @ jacobians.reshape(count * width, -1).T
        ages = np.repeat(ages, width)
        overlap = np.where(ages[:, None] <= ages, overlap, overlap.T)
        flat = explained.reshape(count * width, -1)
        rest = psd_root(symmetric(overlap - flat @ flat.T))
        rest = rest.reshape(count, width, rest.shape[1])
        return slopes - explained, noise, np.concatenate([shared, rest], axis=2)
