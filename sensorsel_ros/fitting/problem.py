"""The factor graph of a fit: the unknowns of some segments, and the rows that constrain them.

Each step has a block of b unknowns: W slow errors, r signals that sensors share, and the target's n
states. Each kind of factor gives whitened rows. Those of the readings, the shared signals and the
walls are built here; `motion_prior`, `slow_errors` and `truth` build the rest.

A value is one number of a reading, and a channel is one component of one sensor's readings. In the
shapes, there are T steps, L sensors with up to m values each, v values in all, p parameters, and w
unknowns that one value's row touches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.banded import covariances_between
from sensorsel_ros.fitting.least_squares import Residuals
from sensorsel_ros.fitting.measurements import Linearised, Measurements
from sensorsel_ros.fitting.motion_prior import MotionPrior
from sensorsel_ros.fitting.robust import OUTLIER_SHARE, warped
from sensorsel_ros.fitting.segment import Segment
from sensorsel_ros.fitting.slow_errors import SlowErrors
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario


class Problem:
    """Some segments, and the v values that their readings hold."""

    def __init__(self, scenario: Scenario, segments: Sequence[Segment]) -> None:
        self.segments = segments
        self.network = segments[0].network
        self.area = scenario.area
        self.outlier_share = OUTLIER_SHARE if scenario.fusion.gate else 0.0
        self.motion_prior = MotionPrior(segments)
        self.measurements = Measurements(segments)
        self.guess = np.concatenate([segment.guess for segment in segments])  # (T, n)
        self.guess_covariances = np.concatenate([segment.guess_covariances for segment in segments])
        elapsed = np.concatenate([segment.stamps - segment.stamps[0] for segment in segments])
        self.seconds = elapsed / NANOSECONDS  # (T,), since the start of each step's segment

        catalogue = self.network.catalogue
        # Of each value, the index of its reading and its index within that reading.
        self.readings, self.columns = np.nonzero(catalogue.used[self.measurements.sensors])  # (v,)
        self.sensors = self.measurements.sensors[self.readings]
        self.steps = self.measurements.steps[self.readings]  # (v,), the step of each
        self.channels = self.sensors * catalogue.width + self.columns  # flat indices into (L, m)

    def slow_errors(self, variances: Variances) -> SlowErrors:
        is_start = self.motion_prior.is_start
        return SlowErrors(self.steps, self.channels, self.seconds, is_start, variances)

    def split(self, by_step: Array) -> list[Array]:
        """Cut an array (T, ...) into each segment's part."""
        return np.split(by_step, np.flatnonzero(self.motion_prior.is_start)[1:])


class ReadingRows(NamedTuple):
    """The rows of v values, before whitening and robust weighting."""

    errors: Array  # (v,)
    columns: Array  # (v, w), the unknowns that each row touches
    slopes: Array  # (v, w), in the slow errors, the shared signals, and the states of two steps
    hessians: Array  # (v, dims, dims), in the position
    parameter_slopes: Array  # (v, p)
    noise: Array  # (v,), the variance of the white error, before a fitted factor scales it
    misfits: Array  # (v,), the variance of the linearisation error
    jacobian_slopes: Array  # (v,), of the log Jacobian of an NLOS range's warp, in its mean

    def residuals(self, variances: Array) -> Residuals:
        """Return the rows whitened by these variances (v,)."""
        deviations = np.sqrt(variances)
        return Residuals(
            errors=self.errors / deviations,
            columns=self.columns,
            slopes=self.slopes / deviations[:, None],
            log_deviations=float(np.log(deviations).sum()),
            parameter_slopes=self.parameter_slopes / deviations[:, None],
        )


@dataclass(frozen=True)
class Block:
    """How many unknowns of each kind a step has."""

    slots: int  # for slow errors
    signals: int
    states: int

    @property
    def size(self) -> int:
        return self.slots + self.signals + self.states

    def states_at(self, steps: Array, states: Sequence[int] | None = None) -> Array:
        """Return the columns (k, n) of all states or of some, in steps (k,)."""
        indices = np.arange(self.states) if states is None else np.array(states)
        return self.size * steps[:, None] + self.slots + self.signals + indices


def reading_rows(
    problem: Problem, linearised: Linearised, slow: SlowErrors, variances: Variances
) -> tuple[ReadingRows, Block]:
    """Turn linearised readings into independent rows. Also returns the block that they need."""
    catalogue = problem.network.catalogue
    sensors = problem.measurements.sensors
    steps = problem.measurements.steps
    width = catalogue.width
    block = Block(slow.width, linearised.shared.shape[2], problem.guess.shape[1])

    errors = linearised.errors.copy()
    noise = linearised.noise.copy()
    # A slow error scales the sensor's drift, or its white noise if it has no drift.
    has_drift = catalogue.drift_variance[sensors] > 0
    drifts = np.where(has_drift, linearised.drifts, np.einsum("kii->ki", noise))
    jacobian_slopes = np.zeros(errors.shape)

    # Replace the skewed error of a range that may be NLOS by a locally equivalent Gaussian one. The
    # variance that this adds is split between the white and the slow error.
    blocked = np.flatnonzero(linearised.excess_ranges > 0)
    if blocked.size:
        gaussian = noise[blocked, 0, 0] + linearised.drifts[blocked, 0]
        gaussian += linearised.misfits[blocked, 0]
        shares = catalogue.shapes.blocked_share[sensors[blocked]]
        warp = warped(
            errors[blocked, 0], np.sqrt(gaussian), shares, linearised.excess_ranges[blocked]
        )
        added_variances = np.maximum(warp.deviations**2 - gaussian, 0.0)
        slow_shares = catalogue.shapes.slow_share[sensors[blocked]]
        errors[blocked, 0] = warp.scores * warp.deviations
        noise[blocked, 0, 0] += (1 - slow_shares) * added_variances
        drifts[blocked, 0] += slow_shares * added_variances
        jacobian_slopes[blocked, 0] = warp.jacobian_slopes

    # A row touches its sensor's slow errors, the shared signals, and the states of two steps.
    slots = np.zeros(errors.shape, dtype=int)
    slots[problem.readings, problem.columns] = slow.slots
    loadings = np.sqrt(drifts) * (variances.slow[sensors] > 0) * catalogue.used[sensors]
    first_column = block.size * steps[:, None]
    columns = [
        first_column + slots,
        first_column + block.slots + np.arange(block.signals),
        block.states_at(problem.measurements.earlier_steps),
        block.states_at(steps),
    ]
    slopes = [loadings[..., None] * np.eye(width), linearised.shared, linearised.jacobians]

    # Decorrelate each reading's values. With noise = U D U' for a unit lower triangular U, U^-1 z
    # has the covariance D. All that U^-1 acts on is put side by side in one table.
    hessians = linearised.hessians.reshape(*errors.shape, -1)
    table = np.concatenate(
        [errors[..., None], hessians, linearised.parameter_slopes, *slopes], axis=2
    )
    independent_noise = np.einsum("kii->ki", noise)
    if width > 1 and (noise * (1 - np.eye(width))).any():
        roots = np.linalg.cholesky(noise)
        deviations = np.einsum("kii->ki", roots)
        table = np.linalg.solve(roots / deviations[:, None], table)
        independent_noise = deviations**2

    used = problem.readings, problem.columns
    table = table[used]
    first_parameter = 1 + hessians.shape[2]
    first_slope = first_parameter + linearised.parameter_slopes.shape[2]
    rows = ReadingRows(
        errors=table[:, 0],
        columns=np.hstack(columns)[problem.readings],
        slopes=table[:, first_slope:],
        hessians=table[:, 1:first_parameter].reshape(-1, *linearised.hessians.shape[2:]),
        parameter_slopes=table[:, first_parameter:first_slope],
        noise=independent_noise[used],
        misfits=linearised.misfits[used],
        jacobian_slopes=jacobian_slopes[used],
    )
    return rows, block


def volume_gradient(
    problem: Problem, readings: ReadingRows, block: Block, variances: Array, blocks: Array
) -> Array:
    """Return the gradient (T b,) that moves the fit from the posterior's mode towards its mean.

    Bearings and arrival times give a direction but little distance. A path near the sensors
    explains them with less motion, so the mode lies there, but little of the posterior's mass does.
    The log volume of the paths that fit is -log det(N) / 2, for the normal matrix N. A value with
    the row a, the Hessian H in the position x and the variance R adds to its gradient in x

        -H Cov(x, a . unknowns) / R,

    as in Gaussian variational inference (Barfoot, Forbes and Yoon, 2020). `variances` are the R,
    (v,), and `blocks` the covariances of the steps.

    Values that give a distance get no such term. It would draw a path into the plane of its
    anchors, midway to its mirror image, where they are least informative.
    """
    catalogue = problem.network.catalogue
    is_direction = catalogue.is_angle[problem.sensors, problem.columns]
    is_direction |= catalogue.is_timed[problem.sensors]
    if not is_direction.any():
        return np.zeros(len(blocks) * block.size)
    positions = block.states_at(problem.steps, problem.network.motion.position)  # (v, dims)
    cross_covariances = np.zeros(positions.shape)
    for entry in np.flatnonzero(readings.slopes.any(axis=0)):
        entries = covariances_between(blocks, readings.columns[:, entry, None], positions)
        cross_covariances += readings.slopes[:, entry, None] * entries
    slopes = -np.einsum("vij,vj->vi", readings.hessians, cross_covariances)
    slopes *= (is_direction / variances)[:, None]
    return np.bincount(positions.ravel(), slopes.ravel(), minlength=len(blocks) * block.size)


def signal_residuals(problem: Problem, block: Block, factor: float) -> Residuals:
    """Return T r rows: each shared signal has a unit normal prior, independent in each step.

    `factor` scales the variance of the signals of `joint_noise`, which come first.
    """
    is_joint = np.arange(block.signals) < problem.network.joint_signals
    deviations = np.tile(np.where(is_joint, np.sqrt(factor), 1.0), len(problem.guess))
    steps = np.arange(len(problem.guess))[:, None]
    columns = block.size * steps + block.slots + np.arange(block.signals)
    return Residuals(
        errors=np.zeros(len(deviations)),
        columns=columns.reshape(-1, 1),
        slopes=1 / deviations[:, None],
        log_deviations=float(np.log(deviations).sum()),
    )


def wall_residuals(problem: Problem, block: Block, path: Array) -> Residuals:
    """Return rows that pull a path back into the area's box, wherever the guess lay within it.

    Their standard deviation is the guess's. They stand for a prior that is flat inside the box, so
    they add nothing to the normaliser.
    """
    if problem.area is None:
        return Residuals(np.zeros(0), np.zeros((0, 1), dtype=int), np.zeros((0, 1)), 0.0)
    position = list(problem.network.motion.position[: len(problem.area)])
    low, high = problem.area.T
    guess = problem.guess[:, position]
    overshoots = path[:, position] - path[:, position].clip(low, high)
    steps, axes = np.nonzero((overshoots != 0) & (low <= guess) & (guess <= high))
    states = np.array(position)[axes]
    deviations = np.sqrt(problem.guess_covariances[steps, states, states])
    return Residuals(
        errors=-overshoots[steps, axes] / deviations,
        columns=block.states_at(steps, [0]) + states[:, None],
        slopes=1 / deviations[:, None],
        log_deviations=0.0,
    )
