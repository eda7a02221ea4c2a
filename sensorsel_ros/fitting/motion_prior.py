"""The motion factors between consecutive steps, and interpolation of the state between steps."""

from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.fitting.least_squares import Residuals
from sensorsel_ros.fitting.segment import Segment
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.odometry import NO_DRIVE, Drive, linearised_odometry_model

# The floor on Q's eigenvalues, as a share of the largest variance in Q or in the guess. Whitening
# inverts Q, which may be singular.
_MIN_NOISE_SHARE = 1e-10

# The factor on the guess's variance in the first step's prior, as the guess used the same readings.
_START_INFLATION = 4.0


class MotionPrior:
    """The model x[t] = F x[t-1] + offset + w, with Cov(w) = Q, for all segments end to end.

    A segment's first step has F = 0, and its prior's mean and covariance as offset and Q. A robot's
    F, offset and Q depend on its state, and are linearised again about each path. W is the
    whitening matrix, with W Q W' = I.
    """

    def __init__(self, segments: Sequence[Segment]) -> None:
        parts = [_transitions(segment) for segment in segments]
        self._transitions = np.concatenate([transitions for transitions, _, _ in parts])
        self._offsets = np.concatenate([offsets for _, offsets, _ in parts])
        self._whiteners = np.concatenate([whiteners for _, _, whiteners in parts])
        self._log_determinants = np.linalg.slogdet(self._whiteners)[1]
        self.is_start = np.concatenate(
            [np.arange(len(segment.stamps)) == 0 for segment in segments]
        )
        is_resting = np.concatenate([_is_resting(segment) for segment in segments])

        drives = np.concatenate([_drives(segment) for segment in segments])
        self._driven = np.flatnonzero(drives.any(axis=1))  # the steps that have odometry
        self._drives = drives[self._driven]
        stamps = np.concatenate([segment.stamps for segment in segments])
        self._seconds = (stamps[self._driven] - stamps[self._driven - 1]) / NANOSECONDS
        self._motion = segments[0].network.motion

        is_driven = Drive(*drives.T).is_driven > 0
        self.is_moving = ~self.is_start & ~is_resting & ~is_driven
        """(T,), the steps whose Q is scaled by the fitted factor on the process noise."""

    def _models(self, path: Array, covariances: Array) -> tuple[Array, Array, Array, float]:
        """Return each step's F, offset and W, and the sum of the log determinants of the W."""
        steps = self._driven
        if not len(steps):
            total = float(self._log_determinants.sum())
            return self._transitions, self._offsets, self._whiteners, total

        transitions = self._transitions.copy()
        offsets = self._offsets.copy()
        whiteners = self._whiteners.copy()
        log_determinants = self._log_determinants.copy()
        without_odometry = self._motion.through(self._seconds)
        previous = path[steps - 1], covariances[steps - 1]
        transitions[steps], offsets[steps], noises = linearised_odometry_model(
            path.shape[1], self._drives, self._seconds, without_odometry, *previous
        )
        whiteners[steps] = np.linalg.inv(np.linalg.cholesky(symmetric(noises)))
        log_determinants[steps] = np.log(np.einsum("tii->ti", whiteners[steps])).sum(axis=1)
        return transitions, offsets, whiteners, float(log_determinants.sum())

    def residuals(
        self, path: Array, covariances: Array, factor: float, block_size: int
    ) -> Residuals:
        """Return T n rows, linearised about a path (T, n) with covariances (T, n, n).

        `factor` scales Q. A step's states are the last n of its block of unknowns.
        """
        count, size = path.shape
        transitions, offsets, whiteners, log_determinant = self._models(path, covariances)
        earlier = np.roll(path, 1, axis=0)
        errors = (transitions @ earlier[..., None])[..., 0] + offsets - path
        deviations = np.where(self.is_moving, np.sqrt(factor), 1.0)
        whiteners = whiteners / deviations[:, None, None]

        now = block_size * np.arange(1, count + 1)[:, None] - size + np.arange(size)  # (T, n)
        before = np.where(self.is_start[:, None], now, now - block_size)
        slopes = np.concatenate([-whiteners @ transitions, whiteners], axis=2)
        return Residuals(
            errors=(whiteners @ errors[..., None]).ravel(),
            columns=np.hstack([before, now]).repeat(size, axis=0),
            slopes=slopes.reshape(count * size, 2 * size),
            log_deviations=size * float(np.log(deviations).sum()) - log_determinant,
        )


def _is_resting(segment: Segment) -> Array:
    if segment.is_resting is None:
        return np.zeros(len(segment.stamps), dtype=bool)
    return segment.is_resting


def _drives(segment: Segment) -> Array:
    """Return the odometry's `Drive` from each step's predecessor to that step, (T, 8)."""
    drives = np.zeros((len(segment.stamps), len(NO_DRIVE)))
    if len(segment.odometers) > 1:
        drives[1:] = list(starmap(Drive.between, pairwise(segment.odometers)))
    return drives


def _transitions(segment: Segment) -> tuple[Array, Array, Array]:
    """Return each step's F (T, n, n), its offset (T, n), and a W (T, n, n) with W Q W' = I."""
    motion = segment.network.motion
    gaps = np.diff(segment.stamps)
    is_resting = _is_resting(segment)
    # Steps that agree in their gap, and in resting before and after it, share a model. The three
    # are packed into one integer, so that `unique` finds those steps.
    codes = 4 * gaps + 2 * is_resting[:-1] + is_resting[1:]
    kinds, kind_of_step = np.unique(codes, return_inverse=True)
    models = [_model(motion, kind // 4, bool(kind & 2), bool(kind & 1)) for kind in kinds.tolist()]

    start_mean, start_covariance = segment.prior or _weak_prior(segment)
    models.append((np.zeros((motion.size, motion.size)), start_covariance))
    kind_of_step = np.concatenate([[len(kinds)], kind_of_step])
    transitions, noises = (np.array(part) for part in zip(*models, strict=True))

    variances, axes = np.linalg.eigh(symmetric(noises))
    usual_variance = np.median(np.einsum("tii->ti", segment.guess_covariances).max(axis=1))
    floors = _MIN_NOISE_SHARE * np.maximum(variances[:, -1:], min(usual_variance, 1.0))
    whiteners = transpose(axes / np.sqrt(np.maximum(variances, floors + 1e-30))[:, None])
    offsets = np.zeros(segment.guess.shape)
    offsets[0] = start_mean
    return transitions[kind_of_step], offsets, whiteners[kind_of_step]


def _model(motion: Motion, gap: int, was_resting: bool, is_resting: bool) -> tuple[Array, Array]:
    """Return F and Q over `gap` nanoseconds. The velocity may jump as a target stops or starts."""
    transition, noise = motion.over(gap)
    if not (was_resting or is_resting):
        return transition, noise
    velocity = list(motion.velocity)
    if was_resting != is_resting:
        noise = noise.copy()
        noise[velocity, velocity] += motion.usual_speed**2
        return transition, noise
    # At rest, the position is kept but for a small random walk, and the velocity is forgotten.
    noise = motion.rest_noise(gap)
    noise[velocity, velocity] = np.diag(noise)[list(motion.position)] / (gap / NANOSECONDS) ** 2
    return np.diag(motion.position_matrix.sum(axis=0)), noise


def _weak_prior(segment: Segment) -> tuple[Array, Array]:
    """Return the mean and covariance of a weak prior on the first state, about the guess.

    The position is as uncertain as the site is wide. Under a flat prior, a strong and distant
    transmitter would explain nearly equal signal strengths just as well as a near one.
    """
    network = segment.network
    position = list(network.motion.position)
    mean = segment.guess[0]
    variances = _START_INFLATION * np.diag(segment.guess_covariances[0])
    variances[list(network.motion.velocity)] += network.motion.usual_speed**2
    to_sensors = network.positions[segment.sensors, : len(position)] - mean[position]
    mean_square_distance = np.nan_to_num(to_sensors**2).mean()
    prior_variances = variances + mean**2
    prior_variances[position] = 100 * variances[position] + mean_square_distance
    return mean, np.diag(prior_variances)


def between_steps(motion: Motion, gaps: Array, ages: Array) -> tuple[Array, Array]:
    """Interpolate the state at `ages` (k,) before steps that follow others by `gaps` (k,).

    Both are in seconds, and a gap of 0 means that there is no earlier step. Returns matrices (k, n,
    2n) that give the state from those of the two steps, and its covariance (k, n, n) given them.
    This is Gaussian process interpolation (Barfoot, Tong and Sarkka, 2014). With s the time since
    the earlier step:

        B = Q(s) F(age)' Q(gap)^-1,    x = (F(s) - B F(gap)) x[t-1] + B x[t].
    """
    later = motion.transitions(-ages)
    earlier = np.zeros(later.shape)
    covariances = np.zeros(later.shape)
    is_between = (ages > 0) & (ages < gaps)
    if motion.intensity and is_between.any():
        gaps = gaps[is_between]
        ages = ages[is_between]
        transitions, noises = motion.through(gaps - ages)
        whole_transitions, whole_noises = motion.through(gaps)
        cross = motion.transitions(ages) @ noises
        gains = transpose(np.linalg.solve(whole_noises, cross))  # B
        later[is_between] = gains
        earlier[is_between] = transitions - gains @ whole_transitions
        covariances[is_between] = noises - gains @ cross
    return np.concatenate([earlier, later], axis=2), covariances
